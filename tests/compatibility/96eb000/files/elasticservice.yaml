apiVersion: stowplan.dev/v1alpha1
kind: ElasticService
metadata: {name: shop, namespace: default, generation: 2}
spec:
  components:
    - name: web
      selector:
        matchLabels: {app: web}
        matchExpressions: [{key: track, operator: NotIn, values: [canary]}]
      minReplicas: 2
      maxReplicas: 10
      demand: {mean: 500m, amplitude: 200m, peakHour: 15}
    - {name: cache, selector: {matchLabels: {app: cache}}, demand: {curve: [100m, 300m]}}
    - {name: api, selector: {matchLabels: {app: api}}, demand: {learned: true}}
  setPolicy: Minimum
  antiCollocation: {topologyKey: topology.kubernetes.io/zone, maxPerDomain: 3}
  tier: Gold
  migration: Never
status:
  observedGeneration: 2
  tier: Gold
  desired: 6
  bound: 5
  waiting: 1
  demand:
    - name: api
      source: Hourly
      reason: PrometheusFailed
      message: Prometheus did not answer
      millicores: [9, 8, 7, 6, 5, 4, 4, 5, 6, 7, 8, 9, 9, 8, 7, 6, 5, 4, 4, 5, 6, 7, 8, 9]
      learnedAt: "2026-01-04T18:00:00Z"
  sla:
    periodStart: "2026-01-01T00:00:00Z"
    accountedUntil: "2026-01-05T00:00:00Z"
    available: true
    downtimeSeconds: 3456
    remainingDowntimeSeconds: 0
    availability: 99
    breached: true
    breaches: 1
  conditions:
    - {type: Placed, status: "True", reason: Placed, message: The set has nodes, lastTransitionTime: "2026-01-05T00:00:00Z", observedGeneration: 2}
