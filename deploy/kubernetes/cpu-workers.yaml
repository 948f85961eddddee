# For work that needs no tag. KEDA sets the number of replicas.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: flowq-cpu-workers
spec:
  selector:
    matchLabels: {app: flowq-cpu-workers}
  template:
    metadata:
      labels: {app: flowq-cpu-workers}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 130
      containers:
        - name: cpu-workers
          image: flowq
          args: [worker, --slots, "1", --drain-seconds, "120"]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            - {name: FLOWQ_LOG_FORMAT, value: json}
            # Left alone, a slot would count all the cores of the node.
            - {name: OMP_NUM_THREADS, value: "1"}
          envFrom:
            - secretRef: {name: flowq-farm}
          readinessProbe:
            exec:
              # A slot writes this once it has loaded its nodes.
              command: [sh, -c, "ls /tmp/flowq-slot-*/announcement"]
          resources:
            requests: {cpu: "1", memory: 1Gi}
