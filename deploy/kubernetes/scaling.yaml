# A replica for every `threshold` seconds of backlog, from zero. Set serverAddress to your Prometheus.
#
# A pool with no work has no series, which the second line of each query turns into 0. It does so only while a
# coordinator leads: otherwise the query is empty, which KEDA takes for an error, and the replicas stay as they are.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: flowq-gpu-workers
spec:
  scaleTargetRef:
    name: flowq-gpu-workers
  minReplicaCount: 0
  maxReplicaCount: 8
  pollingInterval: 15
  cooldownPeriod: 300
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: >-
          sum(max by (model) (flowq_backlog_seconds{job="flowq", pool="gpu"}))
          or 0 * max(flowq_coordinator_leading{job="flowq"} == 1)
        threshold: "600"
        activationThreshold: "0"
        ignoreNullValues: "false"
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: flowq-cpu-workers
spec:
  scaleTargetRef:
    name: flowq-cpu-workers
  minReplicaCount: 0
  maxReplicaCount: 8
  pollingInterval: 15
  cooldownPeriod: 300
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: >-
          sum(max by (model) (flowq_backlog_seconds{job="flowq", pool=""}))
          or 0 * max(flowq_coordinator_leading{job="flowq"} == 1)
        threshold: "120"
        activationThreshold: "0"
        ignoreNullValues: "false"
