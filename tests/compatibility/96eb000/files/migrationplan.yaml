apiVersion: stowplan.dev/v1alpha1
kind: MigrationPlan
metadata: {name: plan-1, generation: 2, resourceVersion: "7"}
spec:
  approved: true
  steps:
    - {action: move, pod: default/web-0, from: n1, to: n2}
    - {action: bind, pod: default/new, to: n2}
    - {action: release, node: n1}
  cost: {before: 12, after: 2, lowerBound: 1}
# Every field, though no plan has them all at one time.
status:
  phase: Running
  message: Waiting for a replacement
  saving: 10
  nodesFreed: 1
  progress: 1/3
  done: "1"
  moves:
    - step: 0
      pod: default/web-0
      uid: default-web-0
      owner: ReplicaSet/web
      surge: true
      stage: Starting
      present: [default-web-1]
      replacement: default/web-2
      started: "2026-01-05T00:00:00Z"
  failures: [{step: 1, pod: default/new, owner: ReplicaSet/new, message: The pod is gone}]
  renamed: {default/web-0: default/web-2}
  recentMoves: {"2026-01-05T00:00:00Z": 1}
  finished: "2026-01-05T00:10:00Z"
  conditions:
    - {type: Finished, status: "False", reason: Running, message: Under way, lastTransitionTime: "2026-01-05T00:00:00Z", observedGeneration: 2}
