# Prometheus alert rules. `promtool test rules alerts.test.yaml` tests them.
groups:
  - name: stickler
    rules:
      - alert: SticklerBackendHoldsTooManyKeys
        # A drained backend has no fair share, and a handover is uneven on purpose.
        expr: |
          stickler_backend_keys > 100
          and stickler_backend_keys / ignoring (backend) group_left stickler_keys_live
            > 2 * (stickler_backend_fair_share_ratio > 0)
          unless ignoring (backend) stickler_keys_kept > 0.1 * stickler_keys_live
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backend }} in {{ $labels.pool }} holds over twice its fair share of keys"
          action: Check whether other backends are down. If not, run `stickler compare` to find a more even placement.

      - alert: SticklerBackendTakesTooManyRequests
        expr: |
          sum without (code) (rate(stickler_requests_total[5m])) > 5
          and sum without (code) (rate(stickler_requests_total[5m]))
            / ignoring (backend) group_left sum without (code, backend) (rate(stickler_requests_total[5m]))
            > 2 * (stickler_backend_fair_share_ratio > 0)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backend }} in {{ $labels.pool }} takes over twice its fair share of requests"
          action: If its share of keys is normal, one key is hot. Set `load_bound`, or choose a finer key.

      - alert: SticklerRebalanceFarAboveIdeal
        expr: |
          stickler_rebalance_moved_ratio > 1.5 * stickler_rebalance_ideal_ratio + 0.02
          and increase(stickler_rebalances_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A change to {{ $labels.pool }} moved far more keys than it needed to"
          action: The `rebalanced` log line says why. Gate changes with `stickler plan --max-moved`.

      - alert: SticklerReloadFailed
        expr: stickler_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its config file and would not start with it"
          action: The status page shows the error. Fix the file before anything restarts.

      - alert: SticklerBackendDown
        expr: stickler_backend_up == 0 and stickler_backend_fair_share_ratio > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backend }} in {{ $labels.pool }} is down"
          action: The `backend down` log line has the cause. Restart the backend, or take it out of the file.

      - alert: SticklerPoolDown
        expr: |
          stickler_keys_capacity
          unless ignoring (backend) (stickler_backend_up == 1 and stickler_backend_fair_share_ratio > 0)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No backend of {{ $labels.pool }} is up"
          action: Check the backends, the network between, DNS, and that `health.path` is right.

      - alert: SticklerReplicasDisagree
        expr: count by (job, pool) (count by (job, pool, fingerprint) (stickler_ring_info)) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Replicas place the keys of {{ $labels.pool }} differently"
          action: Find the odd one in `stickler_ring_info`, and check its file and its DNS answers.

      - alert: SticklerKeyTableFull
        expr: rate(stickler_keys_untracked_total[5m]) > 0 or stickler_keys_live > 0.95 * stickler_keys_capacity
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The table of live keys of {{ $labels.pool }} is full, so new sessions may not be kept"
          action: Raise `sessions.capacity`, which reloads, or shorten `sessions.idle`.

      - alert: SticklerSessionsEvicted
        expr: sum without (state) (rate(stickler_keys_evicted_total{state!="unused"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The table of {{ $labels.pool }} is full, and is forgetting sessions that were in use"
          action: Raise `sessions.capacity`, which reloads, or shorten `sessions.remember`.

      - alert: SticklerDrainStuck
        # Raise this if `sessions.deadline` is longer than its default of an hour.
        expr: stickler_backend_safe_to_stop == 0
        for: 75m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backend }} in {{ $labels.pool }} is past its deadline and still not safe to stop"
          action: The status page gives the reason, under the backend's health.

      - alert: SticklerStoreUnreachable
        expr: avg_over_time(stickler_store_up[2m]) < 0.8
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach the store of {{ $labels.pool }}"
          action: Requests are still served. Restore Redis before changing the pool or restarting a replica.

      - alert: SticklerStateNotSaved
        expr: stickler_state_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot save its sessions to disk"
          action: Requests are still served, but a restart would lose sessions. The `cannot save the state` log line has the cause.

      - alert: SticklerDnsFailing
        expr: stickler_dns_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.name }} does not resolve"
          action: Changes to the pool go unseen meanwhile. The `cannot resolve` log line has the cause.

      - alert: SticklerKubernetesWatchFailing
        expr: stickler_kubernetes_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot follow the pods of {{ $labels.pool }}"
          action: Changes to the pool go unseen meanwhile. The `cannot follow the Service` log line has the cause and the cure.

      - alert: SticklerCertificateExpiring
        expr: stickler_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.certificate }} expires within 14 days"
          action: Renew it. If the files are new already, look for `keeping the old certificate` in the log.
