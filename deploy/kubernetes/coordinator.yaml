# One leads and one stands by. Both serve the API.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: flowq-coordinator
spec:
  replicas: 2
  selector:
    matchLabels: {app: flowq-coordinator}
  template:
    metadata:
      labels: {app: flowq-coordinator}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: flowq-coordinator}
      containers:
        - name: coordinator
          image: flowq
          args: [coordinator, --host, 0.0.0.0, --port, "7777"]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            - {name: FLOWQ_LOG_FORMAT, value: json}
            # Named, so that a pod cannot start without them and make a database and a token of its own.
            - name: FLOWQ_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: flowq-coordinator, key: FLOWQ_DATABASE_URL}
            - name: FLOWQ_TOKEN
              valueFrom:
                secretKeyRef: {name: flowq-coordinator, key: FLOWQ_TOKEN}
          envFrom:
            - secretRef: {name: flowq-farm}
            - secretRef: {name: flowq-coordinator}
          ports:
            - {name: http, containerPort: 7777}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: flowq-coordinator
spec:
  selector: {app: flowq-coordinator}
  ports:
    - {name: http, port: 7777, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: flowq-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: flowq-coordinator}
