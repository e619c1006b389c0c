apiVersion: apps/v1
kind: Deployment
metadata: {name: shop}
spec:
  replicas: 2
  selector:
    matchLabels: &labels {app: shop}
  template:
    metadata: {labels: *labels}
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 50
      containers:
        - name: shop
          image: shop:1
          env:
            - {name: SIZEWISE_GRACE, value: 20s}
            - {name: SIZEWISE_MAX_QUEUED_BYTES, value: 256MiB}
            - {name: SIZEWISE_TRUST_PROXY, value: 10.0.0.0/8} # The ingress.
          readinessProbe: {httpGet: {path: /readyz, port: 9100}}
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources: {limits: {cpu: "2", memory: 2Gi}} # The limit on CPU sets the slots.
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts: [{name: tmp, mountPath: /tmp}]
      volumes: [{name: tmp, emptyDir: {}}]
---
apiVersion: v1
kind: Service
metadata: {name: shop}
spec:
  selector: {app: shop}
  ports: [{port: 80, targetPort: 8080}]
