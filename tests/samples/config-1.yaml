# Every setting of config format 1, as commit e4a37c0 documents it.
x-health: &health { interval: 2s, timeout: 1s, fall: 3, rise: 2 }
admin: { address: "127.0.0.1:9190" }
workers: 2
shutdown: { delay: 1s, grace: 25s }
log: { level: "${NO_SUCH_VARIABLE:-info}", format: json, access: true }
dns: { nameservers: ["127.0.0.1:5353"], refresh: 5s, linger: 30s }
listeners:
  - address: 8080
    redirect_to_https: 8443
  - address: :8443
    protocol: http
    pool: web
    routes:
      - { host: api.test, path_prefix: /v1, pool: api }
      - { path_prefix: /objects, pool: objects }
      - { host: "*.legacy.test", pool: legacy }
    tls: [{ cert: site.pem, key: site.key }]
    proxy_protocol: true
    trusted_proxies: [10.0.0.0/8]
    max_connections: 1000
    timeouts: { request_head: 10s, keep_alive: 75s, request_body: 60s }
  - { address: "127.0.0.1:5432", protocol: tcp, pool: database }
pools:
  web:
    key: [{ header: X-User-Id }, { cookie: session }, { query: user }, client_ip]
    missing_key: spread
    backend_header: X-Backend
    request_headers: { X-Site: one, X-Debug: null }
    response_headers: { Server: null }
    health: { <<: *health, active: true, path: /healthz, host: app.test, port: 8001 }
    failover: true
    retries: 2
    timeouts: { connect: 2s, response: 60s, idle: 1h, removed: 5m, keep_alive: 1s }
    sessions:
      idle: 5m
      keep: true
      deadline: 1h
      capacity: 1000
      store: redis://127.0.0.1:6379/0
      secret: sample
      join_wait: 2m
    slow_start: 30s
    load_bound: 1.25
    migration: { header: X-Previous-Backend, window: 10m }
    backends:
      - 10.0.0.1:8000
      - http://10.0.0.2:8000
      - { name: big, address: "10.0.0.3:8000", weight: 2 }
      - { name: old, address: "10.0.0.4:8000", drain: true }
  api:
    key:
      - issued_cookie: { name: lb, max_age: 1h, path: /v1, domain: api.test, secure: true, same_site: strict }
    placement: { algorithm: ring, hash: xxhash, vnodes: 160 }
    backend_protocol: http2
    backend_tls: { ca: site.pem, server_name: api.test }
    backends: [{ dns: "api.invalid:8000" }, { srv: _api._tcp.invalid }]
  objects:
    key: [{ path_segment: 2 }, path]
    missing_key: reject
    placement: { algorithm: ranges }
    replication: { copies: 2, acks: majority, methods: [PUT, DELETE], max_body: 1MiB }
    backends: [{ address: "10.0.1.1:80", from: a }, { address: "10.0.1.2:80", from: n }]
  legacy:
    key: host
    placement: { algorithm: haproxy }
    backends: [{ address: "10.0.2.1:80", id: 7 }]
  database:
    key: [sni, client_ip]
    send_proxy_protocol: v2
    backends: [10.0.3.1:5432]
