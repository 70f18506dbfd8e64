# For `promtool test rules`. Each alert is silent while all is well, and fires once its cause has lasted.
rule_files: [../../helm/stowplan/monitoring/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: all goes wrong after an hour
    interval: 1m
    input_series:
      - {series: 'stowplan_leader{namespace="s", pod="a"}', values: "1x60 0x60"}
      - {series: 'stowplan_leader{namespace="s", pod="b"}', values: "0x121"}
      - {series: 'stowplan_watch_age_seconds{namespace="s", resource="pods"}', values: "30x60 60+60x60"}
      - {series: 'stowplan_pending_pods{namespace="s"}', values: "0x40 3x19 3x60"}
      - {series: 'stowplan_partial_sets{namespace="s"}', values: "0x55 1x65"}
      - {series: 'stowplan_api_errors_total{namespace="s", code="409"}', values: "0+5x121"}
      - {series: 'stowplan_api_errors_total{namespace="s", code="403"}', values: "0x60 0+5x60"}
      - {series: 'stowplan_solve_failures_total{namespace="s"}', values: "0x50 1x9 1+1x60"}
      - {series: 'stowplan_migration_steps_total{namespace="s", result="succeeded"}', values: "0+1x121"}
      - {series: 'stowplan_migration_steps_total{namespace="s", result="failed"}', values: "0x60 0+1x60"}
      - {series: 'stowplan_migration_paused{namespace="s"}', values: "0x60 1x60"}
      - {series: 'stowplan_webhook_down{namespace="s"}', values: "0x55 1x65"}
      - {series: 'stowplan_services_in_breach{namespace="s", tier="Gold"}', values: "0x60 1x60"}
    promql_expr_test:
      - {eval_time: 60m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 110m
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})'
        exp_samples:
          - {labels: '{alertname="StowplanHasNoLeader"}', value: 1}
          - {labels: '{alertname="StowplanWatchIsStale"}', value: 1}
          - {labels: '{alertname="StowplanPodsAreWaiting"}', value: 1}
          - {labels: '{alertname="StowplanSetIsPartlyBound"}', value: 1}
          - {labels: '{alertname="StowplanRequestsAreRefused"}', value: 1}
          - {labels: '{alertname="StowplanOptimizerIsFailing"}', value: 1}
          - {labels: '{alertname="StowplanMovesAreFailing"}', value: 1}
          - {labels: '{alertname="StowplanMigrationIsPaused"}', value: 1}
          - {labels: '{alertname="StowplanWebhookIsDown"}', value: 1}
          - {labels: '{alertname="StowplanServiceIsInBreach"}', value: 1}
  - name: no replica is scraped
    interval: 1m
    input_series: [{series: 'stowplan_leader{namespace="s"}', values: "1x5 stale"}]
    alert_rule_test:
      - eval_time: 10m
        alertname: StowplanHasNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No replica of Stowplan leads, so its pods are not being bound."}
