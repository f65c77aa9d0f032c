# In each test the series of the pool "bad" must fire the alert, and the others must not.
rule_files: [alerts.yaml]
tests:
  - name: an uneven share of keys, but not of few keys, in a handover or on a drained backend
    interval: 1m
    input_series:
      - { series: 'stickler_backend_keys{pool="bad",backend="a"}', values: 600x30 }
      - { series: 'stickler_backend_keys{pool="bad",backend="b"}', values: 250x30 }
      - { series: 'stickler_backend_keys{pool="bad",backend="drained"}', values: 150x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="bad",backend="a"}', values: 0.25x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="bad",backend="b"}', values: 0.75x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="bad",backend="drained"}', values: 0x30 }
      - { series: 'stickler_keys_live{pool="bad"}', values: 1000x30 }
      - { series: 'stickler_backend_keys{pool="tiny",backend="a"}', values: 6x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="tiny",backend="a"}', values: 0.25x30 }
      - { series: 'stickler_keys_live{pool="tiny"}', values: 10x30 }
      - { series: 'stickler_backend_keys{pool="growing",backend="a"}', values: 600x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="growing",backend="a"}', values: 0.25x30 }
      - { series: 'stickler_keys_live{pool="growing"}', values: 1000x30 }
      - { series: 'stickler_keys_kept{pool="growing"}', values: 350x30 }
    promql_expr_test:
      - expr: &firing count by (alertname, pool, backend) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="SticklerBackendHoldsTooManyKeys",pool="bad",backend="a"}', value: 1 }

  - name: an uneven share of requests, but not of few requests
    interval: 1m
    input_series:
      - { series: 'stickler_requests_total{pool="bad",backend="a",code="200"}', values: 0+6000x30 }
      - { series: 'stickler_requests_total{pool="bad",backend="b",code="200"}', values: 0+4000x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="bad",backend="a"}', values: 0.25x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="bad",backend="b"}', values: 0.75x30 }
      - { series: 'stickler_requests_total{pool="tiny",backend="a",code="200"}', values: 0+60x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="tiny",backend="a"}', values: 0.25x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="SticklerBackendTakesTooManyRequests",pool="bad",backend="a"}', value: 1 }

  - name: a wasteful rebalance, until it is old news
    interval: 1m
    input_series:
      - { series: 'stickler_rebalance_moved_ratio{pool="bad"}', values: 0 0.75x30 }
      - { series: 'stickler_rebalance_ideal_ratio{pool="bad"}', values: 0 0.25x30 }
      - { series: 'stickler_rebalances_total{pool="bad"}', values: 0 1x30 }
      - { series: 'stickler_rebalance_moved_ratio{pool="good"}', values: 0 0.26x30 }
      - { series: 'stickler_rebalance_ideal_ratio{pool="good"}', values: 0 0.25x30 }
      - { series: 'stickler_rebalances_total{pool="good"}', values: 0 1x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="SticklerRebalanceFarAboveIdeal",pool="bad"}', value: 1 }]
      - { expr: *firing, eval_time: 25m, exp_samples: [] }

  - name: a backend or a whole pool is down or empty, but a drained backend may be stopped
    interval: 1m
    input_series:
      - { series: 'stickler_keys_capacity{pool="bad"}', values: 1000x30 }
      - { series: 'stickler_backend_up{pool="bad",backend="a"}', values: 0x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="bad",backend="a"}', values: 1x30 }
      - { series: 'stickler_keys_capacity{pool="empty"}', values: 1000x30 }
      - { series: 'stickler_keys_capacity{pool="good"}', values: 1000x30 }
      - { series: 'stickler_backend_up{pool="good",backend="a"}', values: 1x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="good",backend="a"}', values: 1x30 }
      - { series: 'stickler_backend_up{pool="good",backend="drained"}', values: 0x30 }
      - { series: 'stickler_backend_fair_share_ratio{pool="good",backend="drained"}', values: 0x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="SticklerBackendDown",pool="bad",backend="a"}', value: 1 }
          - { labels: '{alertname="SticklerPoolDown",pool="bad"}', value: 1 }
          - { labels: '{alertname="SticklerPoolDown",pool="empty"}', value: 1 }

  - name: replicas disagree for longer than a rollout takes
    interval: 1m
    input_series:
      - { series: 'stickler_ring_info{pool="bad",instance="1",fingerprint="x"}', values: 1x30 }
      - { series: 'stickler_ring_info{pool="bad",instance="2",fingerprint="y"}', values: 1x30 }
      - { series: 'stickler_ring_info{pool="good",instance="1",fingerprint="x"}', values: 1x30 }
      - { series: 'stickler_ring_info{pool="good",instance="2",fingerprint="x"}', values: 1x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 2m, exp_samples: [] }
      - expr: *firing
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="SticklerReplicasDisagree",pool="bad"}', value: 1 }]

  - name: a refused file, a full table, no store, no disk, no DNS and an old certificate
    interval: 1m
    input_series:
      - { series: 'stickler_config_last_reload_successful{instance="bad"}', values: 0x30 }
      - { series: 'stickler_config_last_reload_successful{instance="good"}', values: 1x30 }
      - { series: 'stickler_keys_untracked_total{pool="bad"}', values: 0+10x30 }
      - { series: 'stickler_keys_untracked_total{pool="good"}', values: 10x30 }
      - { series: 'stickler_keys_evicted_total{pool="bad",state="silent"}', values: 0+10x30 }
      - { series: 'stickler_keys_evicted_total{pool="good",state="unused"}', values: 0+10x30 }
      - { series: 'stickler_store_up{pool="bad"}', values: 0x30 }
      - { series: 'stickler_store_up{pool="good"}', values: 1x30 }
      - { series: 'stickler_state_up{instance="bad"}', values: 0x30 }
      - { series: 'stickler_state_up{instance="good"}', values: 1x30 }
      - { series: 'stickler_kubernetes_up{pool="bad"}', values: 0x30 }
      - { series: 'stickler_kubernetes_up{pool="good"}', values: 1x30 }
      - { series: 'stickler_dns_up{name="bad"}', values: 0x30 }
      - { series: 'stickler_dns_up{name="good"}', values: 1x30 }
      - { series: 'stickler_tls_certificate_expiry_timestamp_seconds{certificate="bad"}', values: 864000x30 }
      - { series: 'stickler_tls_certificate_expiry_timestamp_seconds{certificate="good"}', values: 8640000x30 }
    promql_expr_test:
      - expr: count by (alertname, instance, pool, name, certificate) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="SticklerReloadFailed",instance="bad"}', value: 1 }
          - { labels: '{alertname="SticklerKeyTableFull",pool="bad"}', value: 1 }
          - { labels: '{alertname="SticklerSessionsEvicted",pool="bad"}', value: 1 }
          - { labels: '{alertname="SticklerStoreUnreachable",pool="bad"}', value: 1 }
          - { labels: '{alertname="SticklerStateNotSaved",instance="bad"}', value: 1 }
          - { labels: '{alertname="SticklerKubernetesWatchFailing",pool="bad"}', value: 1 }
          - { labels: '{alertname="SticklerDnsFailing",name="bad"}', value: 1 }
          - { labels: '{alertname="SticklerCertificateExpiring",certificate="bad"}', value: 1 }

  - name: a drain that outlasts its deadline
    interval: 1m
    input_series:
      - { series: 'stickler_backend_safe_to_stop{backend="stuck"}', values: 0x90 }
      - { series: 'stickler_backend_safe_to_stop{backend="done"}', values: 0x60 1x30 }
    promql_expr_test:
      - expr: count by (alertname, backend) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples:
          - { labels: '{alertname="SticklerDrainStuck",backend="stuck"}', value: 1 }
