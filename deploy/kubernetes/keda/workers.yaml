# Scales the workers by the work that arrives. It needs KEDA, and a Prometheus that scrapes the dispatchers.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: sizewise-workers
spec:
  scaleTargetRef:
    name: sizewise-workers
  minReplicaCount: 2
  maxReplicaCount: 20
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: sum(sizewise_demand_slots) / avg(sizewise_worker_slots)
        threshold: "0.7"  # The share of each worker's slots to keep busy.
