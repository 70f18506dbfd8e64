# A day of a web shop: services that scale and peak at different hours, batch jobs, and two failed nodes.
duration: 1d
podStartTime: 20s
endError: 0.25

pools:
  - {name: general, allocatable: {cpu: 16, memory: 64Gi}, price: 0.77, zones: 3, maxNodes: 30}

policy:
  bootCost: 0.15
  migration: {mode: Automatic, interval: 15m, deletionCost: true}
  tiers:
    - {name: Silver, price: 1, availability: 98, billingPeriod: 1d}
    - {name: Gold, price: 2, availability: 99, billingPeriod: 1d}

services:
  - name: storefront
    tier: Gold
    setPolicy: Minimum
    antiCollocation: {maxPerDomain: 4}
    components:
      - name: web
        requests: {cpu: 2, memory: 4Gi}
        minReplicas: 4
        replicas: [6, 5, 5, 8, 14, 18, 20, 20, 22, 24, 16, 9]
      - {name: cache, requests: {cpu: 1, memory: 12Gi}, replicas: [2, 3, 4, 4]}
  - name: checkout
    tier: Gold
    antiCollocation: {maxPerDomain: 2}
    components:
      - {name: api, requests: {cpu: 3, memory: 6Gi}, replicas: [3, 3, 5, 7, 8, 5]}
      - {name: payments, requests: {cpu: 1, memory: 2Gi}, replicas: 2}
  - name: database
    tier: Gold
    migration: Never
    antiCollocation: {topologyKey: topology.kubernetes.io/zone}
    components:
      - {name: replica, requests: {cpu: 6, memory: 32Gi}, replicas: 3}
  # These two ask for their mean use, and peak twelve hours apart.
  - name: search
    components:
      - {name: query, requests: {cpu: 2, memory: 8Gi}, replicas: 8, demand: {mean: 2, amplitude: 1, peakHour: 15}}
  - name: indexer
    components:
      - {name: worker, requests: {cpu: 2, memory: 6Gi}, replicas: 8, demand: {mean: 2, amplitude: 1, peakHour: 3}}
  - name: sale
    start: 17h
    end: 21h
    components:
      - {name: web, requests: {cpu: 2, memory: 4Gi}, replicas: 10}
      - {name: queue, requests: {cpu: 4, memory: 16Gi}, replicas: 2}

jobs:
  - {name: build, requests: {cpu: 4, memory: 8Gi}, duration: 25m, spread: 0.7, perHour: [1, 1, 6, 8, 6, 2]}
  - {name: report, requests: {cpu: 2, memory: 8Gi}, duration: 5h, spread: 0.6, perHour: 0.7}
  - {name: training, requests: {cpu: 7, memory: 24Gi}, pods: 4, duration: 2h, at: [1h, 9h30m, 14h]}
  - {name: export, requests: {cpu: 2, memory: 4Gi}, pods: 3, duration: 20m, schedule: "30 */3 * * *"}

failures:
  - {at: 7h10m}
  - {at: 15h40m}
