# `docker compose up --build`, then `docker compose up -d --scale app=4` for a fourth backend.
# Traffic on 8080, the status page on 9190, Prometheus on 9090 and Grafana on 3000.
name: stickler
services:
  stickler:
    build: ../..
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9190:9190"]
    volumes:
      # The folder, because an editor that saves by rename would leave a mounted file behind.
      - ./stickler:/etc/stickler:ro
      - state:/var/lib/stickler
    read_only: true
    cap_drop: [ALL]

  app:
    image: traefik/whoami:v1.10
    deploy: { replicas: 3 }

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring:/etc/monitoring:ro

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/monitoring/dashboard.json
    volumes:
      - ./grafana-datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ../monitoring:/etc/monitoring:ro

volumes:
  state:
