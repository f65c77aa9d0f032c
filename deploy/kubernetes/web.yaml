# An example app whose pods wait for their users. web.Dockerfile builds its image.
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  selector: { app: web }
  ports:
    - { name: http, port: 8000, targetPort: http }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  replicas: 5
  selector:
    matchLabels: { app: web }
  # A pod that waits counts against neither limit, so leave room for two sets of pods.
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 2 }
  template:
    metadata:
      labels: { app: web }
    spec:
      # Stickler's sessions.deadline, five minutes more for `wait`, and one for the app to stop.
      terminationGracePeriodSeconds: 3960
      automountServiceAccountToken: false
      containers:
        - name: web
          image: web:0.1.0
          ports:
            - { name: http, containerPort: 8000 }
          readinessProbe:
            tcpSocket: { port: http }
            periodSeconds: 2
          lifecycle:
            preStop:
              exec:
                # A pod's host name is its name, and so the name of its backend.
                command:
                  - sh
                  - -c
                  - exec stickler wait --admin http://stickler-admin:9190 --timeout 65m "$HOSTNAME"
