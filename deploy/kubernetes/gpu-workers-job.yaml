# GPU workers for one batch, where there is no KEDA. Each pod ends once no work has come or waited for ten minutes.
# A Deployment would start it again, so --exit-when-idle belongs only here. To use this, list it in kustomization.yaml
# in place of gpu-workers.yaml and scaling.yaml, and apply that again for each batch.
apiVersion: batch/v1
kind: Job
metadata:
  name: flowq-gpu-workers
spec:
  parallelism: 4
  # With `completions`, a pod that is evicted is replaced even after another has ended.
  completions: 4
  backoffLimit: 100
  ttlSecondsAfterFinished: 60
  template:
    metadata:
      labels: {app: flowq-gpu-workers-job}
    spec:
      restartPolicy: OnFailure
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
          args: [worker, --drain-seconds, "120", --exit-when-idle, "600"]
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
