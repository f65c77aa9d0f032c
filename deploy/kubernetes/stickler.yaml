# Two replicas in front of the pods of the Service `web`. Set the image, then `kubectl apply -f`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stickler
data:
  # An edit reaches the running pods by itself, within a minute or two.
  config.yaml: |
    listeners:
      - address: :8080
    admin:
      address: :9190
    # With no CPU limit, the default would be every core of the node.
    workers: 2
    # The delay covers the time in which Services still send to a stopping pod.
    shutdown: { delay: 10s, grace: 25s }
    log: { format: json }
    pools:
      web:
        # A pinned cookie suits any app, and finds its pod through either replica with no store.
        # To learn the app's own ids instead, write `- cookie: NAME` and set a store.
        key:
          - issued_cookie: { name: stickler, pin: true }
        sessions:
          keep: true
          # A deleted pod waits until its users have been silent this long, at most until the deadline.
          idle: 5m
          deadline: 1h
          # Without a store, a replica knows only the keys that it has seen itself.
          store: ${STORE_URL:-}
          secret: ${STORE_SECRET:-}
        backends:
          - kubernetes: web:http
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: stickler
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: stickler
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: stickler
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: stickler }
subjects:
  - { kind: ServiceAccount, name: stickler }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stickler
spec:
  replicas: 2
  selector:
    matchLabels: { app: stickler }
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app: stickler }
    spec:
      # More than shutdown.delay and shutdown.grace together.
      terminationGracePeriodSeconds: 45
      serviceAccountName: stickler
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: stickler }
      containers:
        - name: stickler
          image: stickler:0.2.0
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9190 }
          # STORE_URL and STORE_SECRET.
          envFrom:
            - secretRef: { name: stickler-store, optional: true }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            initialDelaySeconds: 5
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # The whole folder: a file that is mounted by subPath is never updated.
          volumeMounts:
            - { name: config, mountPath: /etc/stickler, readOnly: true }
            - { name: state, mountPath: /var/lib/stickler }
      volumes:
        - name: config
          configMap: { name: stickler }
        # It outlasts a crash of the container, though not the pod.
        - name: state
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: stickler
spec:
  selector: { app: stickler }
  ports:
    - { name: http, port: 80, targetPort: http }
---
# Its name gives each replica's address: for `stickler wait` and for Prometheus.
apiVersion: v1
kind: Service
metadata:
  name: stickler-admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: stickler }
  ports:
    - { name: admin, port: 9190, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stickler
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: stickler }
