# Every field of a scenario. One that is not known is refused, so it opens whole or not at all.
start: "2026-01-05T00:00:00Z"
duration: 20m
endError: 0.25
bootTime: 1m
idleTime: 5m
podStartTime: 20s
drainBelow: 0.5
trace: trace.csv
pools: [{name: general, allocatable: {cpu: 16, memory: 64Gi}, price: 0.77, zones: 2, minNodes: 1, maxNodes: 5}]
policy: {bootCost: 0.15, migration: {mode: Automatic, interval: 1h}}
services:
  - name: shop
    tier: Gold
    setPolicy: Minimum
    migration: Never
    antiCollocation: {topologyKey: kubernetes.io/hostname, maxPerDomain: 4}
    start: 1m
    end: 15m
    components:
      - name: web
        requests: {cpu: 2, memory: 4Gi}
        pool: general
        minReplicas: 1
        replicas: [2, 3]
        demand: {mean: 2, amplitude: 1, peakHour: 15}
        usage: {curve: [1, 2]}
jobs:
  - {name: build, requests: {cpu: 1}, pool: general, duration: 5m, spread: 0.5, perHour: [3]}
  - {name: training, requests: {cpu: 1}, pods: 2, duration: 5m, at: [2m]}
  - {name: export, requests: {cpu: 1}, duration: 5m, schedule: "10 * * * *", timeZone: Europe/Paris}
failures: [{at: 10m, nodes: 1, pool: general}]
