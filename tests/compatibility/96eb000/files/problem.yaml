# Every field of a problem file.
hosts:
  - {name: small, capacity: {cpu: 8, memory: 32}, cost: 1, count: 2, labels: {zone: a}}
  - {name: large, capacity: {cpu: 32, memory: 64}, cost: 3, count: unlimited, labels: {zone: b}}
pools: {any: [small, large]}
services:
  - name: web
    maxPerHost: 1
    limits: {batch: 2}
    items:
      - name: front
        count: 2
        size: {cpu: 2, memory: 4}
        wave: {cpu: {amplitude: 1, phase: 0.5}}
        hosts: [any]
        current: ["small#0", "small#1"]
        mayStay: true
        moveCost: 0.4
        perHost: {large: {size: {cpu: 1}, value: 0.1}}
  - name: batch
    optional: true
    penalty: 2
    items:
      - {name: worker, count: 3, minCount: 2, size: {cpu: 4, memory: [8, 16]}, value: 0.5, start: 1, end: 5}
limits: [{of: [batch], most: 2, beside: [web], over: zone, exempt: [b]}]
spreads: [{of: [web], over: zone, maxSkew: 1, appliesTo: [web/front], hosts: [any], minDomains: 2, exempt: [b]}]
affinities: [{of: [batch], beside: [web], over: zone, exempt: [b]}]
fireUpCost: 0.1
maxMoves: 2
moveDistance: {zone: 3}
