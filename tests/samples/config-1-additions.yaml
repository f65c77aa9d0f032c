# The settings that have been added to config format 1 since commit e4a37c0.
state: { enabled: true, dir: state }
pid_file: stickler.pid
shutdown: { handover: 1h }
listeners:
  - address: :8443
    pool: web
    routes: [{ path_prefix: /rooms, pool: rooms }, { path_prefix: /pinned, pool: pinned }]
    tls: { cert: site.pem, key: site.key }
    client_ca: site.pem
pools:
  web:
    key: [{ cookie: { name: sid, learn: false } }, { header: { name: Mcp-Session-Id, learn: true } }]
    sessions: { keep: true, remember: 24h, store: "redis+sentinel://127.0.0.1:26379,127.0.0.1:26380/main/1" }
    health: { path: /, protocol: http1, statuses: [200-299, 401], tls: false }
    backends: ["unix:/run/app.sock"]
  rooms:
    key:
      - query: { name: sid, learn_after: '"sid":"' }
      - json: { field: room, max_body: 64KiB }
    sessions: { keep: true, assign: least_in_flight, store: "rediss+cluster://127.0.0.1:7000" }
    backends: [{ kubernetes: "shop/rooms:http" }]
  pinned:
    key: { issued_cookie: { name: backend, pin: true } }
    backend_protocol: http2
    backend_tls: { ca: site.pem, cert: site.pem, key: site.key }
    health: { protocol: grpc, service: app, tls: { enabled: true, ca: site.pem, server_name: app.test } }
    backends: [10.0.0.1:8000]
