# Stickler's example config. `stickler demo` serves it with a built-in app on each backend.
# Saving this file applies it at once; a mistake changes nothing, and the log says what it was.
# Every setting is in docs/configuration.md.

listeners:
  - address: 127.0.0.1:8080

admin:
  address: 127.0.0.1:9190 # the status page, /metrics, /healthz, /readyz

pools:
  web:
    # The first source that has a value is the key. One key, one backend.
    key:
      - header: X-User-Id
      - cookie: session
      - client_ip

    # Says in each response who answered.
    backend_header: X-Backend

    sessions:
      # A user who is active stays on their backend when the pool changes.
      # With false, a fourth backend takes its quarter of the users at once.
      keep: true
      # A session ends after this much silence. The demo's are short; the default is 5m.
      idle: 10s

    # Keys follow names and weights. Line order and addresses play no part.
    backends:
      - { name: a, address: 127.0.0.1:9001 }
      - { name: b, address: 127.0.0.1:9002 }
      - { name: c, address: 127.0.0.1:9003 }
      # - { name: d, address: 127.0.0.1:9004 }
