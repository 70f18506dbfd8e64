apiVersion: stowplan.dev/v1alpha1
kind: PlacementPolicy
metadata: {name: default, generation: 2}
spec:
  tiers: [{name: Gold, price: 2, availability: 99.9, billingPeriod: 28d, serviceCredit: 25, namespaces: [default, shop-*]}]
  prices: {instanceTypes: {large: 0.35}, perCore: 0.04, perGiB: 0.005, perGPU: 2}
  moveCost: 0.02
  bootCost: 0.15
  demand: {margin: 3, history: 7d, interval: 12h}
  migration:
    mode: Automatic
    interval: 1h
    margin: 2
    maxParallel: 3
    maxMovesPerHour: 20
    hours: [{days: [Sat, Sun], start: "22:00", end: "06:00"}]
    timeZone: Europe/Paris
    moveTimeout: 15m
    surge: false
    deletionCost: true
  preemption: Allowed
status:
  conditions:
    - {type: Active, status: "True", reason: Active, message: In effect, lastTransitionTime: "2026-01-05T00:00:00Z", observedGeneration: 2}
