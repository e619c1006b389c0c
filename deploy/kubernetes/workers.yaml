# Both kinds of pod need the secret:
#   kubectl create secret generic sizewise --from-literal=secret="$(openssl rand -hex 32)"
apiVersion: v1
kind: Service
metadata:
  name: sizewise-workers
spec:
  clusterIP: None # Headless: the name resolves to every ready worker, and each dispatcher links to them all.
  selector:
    app.kubernetes.io/name: sizewise
    app.kubernetes.io/component: worker
  ports:
    - {name: link, port: 9000, targetPort: link}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sizewise-workers
spec:
  replicas: 4
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  minReadySeconds: 35 # Cluster DNS may cache for 30 s. An old worker stays until the dispatchers know the new one.
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sizewise
      app.kubernetes.io/component: worker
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
        - name: worker
          image: sizewise:0.4.0
          args:
            - worker
            - --listen=0.0.0.0:9000
            - --admin=0.0.0.0:9100
            - --grace=30s
            - --max-queued-bytes=256MiB # Twice this can be held: queued, and on its way in.
          env:
            - name: SIZEWISE_SECRET
              valueFrom:
                secretKeyRef: {name: sizewise, key: secret}
          ports:
            - {name: link, containerPort: 9000}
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
  name: sizewise-workers
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sizewise
      app.kubernetes.io/component: worker
