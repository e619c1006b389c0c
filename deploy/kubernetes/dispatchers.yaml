apiVersion: v1
kind: Service
metadata:
  name: sizewise
spec:
  selector:
    app.kubernetes.io/name: sizewise
    app.kubernetes.io/component: dispatcher
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sizewise-dispatchers
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sizewise
      app.kubernetes.io/component: dispatcher
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9100"
    spec:
      enableServiceLinks: false # A service named sizewise would set SIZEWISE_PORT, which is read as a flag.
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      containers:
        - name: dispatcher
          image: sizewise:0.4.0
          args:
            - dispatcher
            - --listen=0.0.0.0:8080
            - --admin=0.0.0.0:9100
            - --grace=30s
            - --max-queued-bytes=256MiB # Twice this can be held: queued, and on its way in.
            - --worker=dns:sizewise-workers:9000
          env:
            - name: SIZEWISE_SECRET
              valueFrom:
                secretKeyRef: {name: sizewise, key: secret}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9100}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          lifecycle:
            preStop: # Go on taking requests until the service has stopped sending them.
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: tmp, mountPath: /tmp} # Frameworks put large uploads there.
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sizewise-dispatchers
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sizewise
      app.kubernetes.io/component: dispatcher
