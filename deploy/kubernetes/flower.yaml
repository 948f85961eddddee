# Log in as flowq, with the farm's token.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: flowq-flower
spec:
  replicas: 1
  selector:
    matchLabels: {app: flowq-flower}
  template:
    metadata:
      labels: {app: flowq-flower}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: flower
          image: flowq
          args: [flower, --host, 0.0.0.0, --port, "5555"]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            - {name: FLOWQ_LOG_FORMAT, value: json}
            - name: FLOWQ_TOKEN
              valueFrom:
                secretKeyRef: {name: flowq-coordinator, key: FLOWQ_TOKEN}
          envFrom:
            - secretRef: {name: flowq-farm}
          ports:
            - {name: http, containerPort: 5555}
          readinessProbe:
            httpGet: {path: /healthcheck, port: http}
          resources:
            requests: {cpu: 100m, memory: 512Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: flowq-flower
spec:
  selector: {app: flowq-flower}
  ports:
    - {name: http, port: 5555, targetPort: http}
