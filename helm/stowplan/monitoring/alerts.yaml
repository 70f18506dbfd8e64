# Each alert has a section of the same name in docs/runbook.md.
groups:
  - name: stowplan
    rules:
      - alert: StowplanHasNoLeader
        expr: max by (namespace) (stowplan_leader) == 0 or absent(stowplan_leader)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No replica of Stowplan leads, so its pods are not being bound."}
      - alert: StowplanWatchIsStale
        expr: max by (namespace, resource) (stowplan_watch_age_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Stowplan has heard nothing about {{ $labels.resource }} from the API server."}
      - alert: StowplanPodsAreWaiting
        expr: max by (namespace) (stowplan_pending_pods) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Pods have been waiting for Stowplan for half an hour."}
      - alert: StowplanSetIsPartlyBound
        expr: max by (namespace) (stowplan_partial_sets) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A set holds room but is not whole."}
      - alert: StowplanRequestsAreRefused
        expr: sum by (namespace, code) (rate(stowplan_api_errors_total{code=~"401|403|5xx|none"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Requests to the API server keep failing with {{ $labels.code }}."}
      - alert: StowplanOptimizerIsFailing
        expr: sum by (namespace) (increase(stowplan_solve_failures_total[30m])) > 2
        labels: {severity: warning}
        annotations: {summary: "The optimizer keeps crashing or overrunning."}
      - alert: StowplanMovesAreFailing
        expr: sum by (namespace) (increase(stowplan_migration_steps_total{result="failed"}[1h])) > 2
        labels: {severity: warning}
        annotations: {summary: "Steps of migration plans keep failing."}
      - alert: StowplanMigrationIsPaused
        expr: max by (namespace) (stowplan_migration_paused) > 0
        labels: {severity: warning}
        annotations: {summary: "Replacements failed in several workloads in a row, so Stowplan has paused all moves."}
      - alert: StowplanWebhookIsDown
        expr: max by (namespace) (stowplan_webhook_down) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The webhook does not answer the API server, so no pod is adopted or moved through it."}
      - alert: StowplanServiceIsInBreach
        expr: max by (namespace, tier) (stowplan_services_in_breach) > 0
        labels: {severity: warning}
        annotations: {summary: "A {{ $labels.tier }} service has used up its downtime for this billing period."}
