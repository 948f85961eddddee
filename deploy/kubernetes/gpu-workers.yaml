# One GPU for each pod. KEDA sets the number of replicas.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: flowq-gpu-workers
spec:
  # An upgrade must not wait for a spare GPU.
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 25%}
  selector:
    matchLabels: {app: flowq-gpu-workers}
  template:
    metadata:
      labels: {app: flowq-gpu-workers}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 130
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: gpu-workers
          image: flowq-gpu
          args: [worker, --drain-seconds, "120"]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            - {name: FLOWQ_LOG_FORMAT, value: json}
          envFrom:
            - secretRef: {name: flowq-farm}
          readinessProbe:
            exec:
              # A slot writes this once it has loaded its nodes.
              command: [sh, -c, "ls /tmp/flowq-slot-*/announcement"]
          resources:
            requests: {cpu: "2", memory: 24Gi}
            limits: {nvidia.com/gpu: 1}
          volumeMounts:
            - {name: home, mountPath: /var/lib/flowq}
            - {name: shm, mountPath: /dev/shm}
      volumes:
        # Downloaded models land here. A volume that outlives the pod saves every new one the download.
        - {name: home, emptyDir: {}}
        - {name: shm, emptyDir: {medium: Memory}}
