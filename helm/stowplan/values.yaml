# How pods are bound. `extender`: a kube-scheduler checks each placement, and sets up volumes and devices.
# `direct`: the operator binds by itself, which is faster, and pods that need such a set-up stay pending.
binding: extender
# Stowplan places the pods whose spec.schedulerName is this.
schedulerName: stowplan
# Hands pods to Stowplan with no workload edited, through an admission webhook. `none`: there is no webhook.
# `labelled`: the namespaces labelled stowplan.dev/adopt. `moves` or `all`: at that level, every other one too, but the
# system's and this release's own.
adopt: none
webhook:
  # The API server must reach the pods on this port. The firewalls of GKE and EKS let it reach the kubelet's.
  port: 10250
# The spec of the PlacementPolicy, as in {migration: {mode: Automatic}, nodes: {launch: Karpenter}}. If it is empty, the
# chart leaves that resource to you.
policy: {}
# One replica leads, and the others stand by.
replicas: 2
logLevel: info

image:
  # Build the Dockerfile, push the image to your registry, and name it here.
  repository: stowplan
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

resources:
  requests: {cpu: 500m, memory: 1Gi}

scheduler:
  # With `binding: extender`, run a kube-scheduler in the operator's pod. Turn this off to attach the extender to a
  # scheduler that you already run, which then reaches it through a Service.
  enabled: true
  image:
    repository: registry.k8s.io/kube-scheduler
    # The cluster's own version if empty.
    tag: ""
    pullPolicy: IfNotPresent
  resources:
    requests: {cpu: 200m, memory: 256Mi}
  # Give it the gates that your cluster's own scheduler has, as in {DRADeviceTaints: true}.
  featureGates: {}
  # More arguments, as in ["--v=4"].
  extraArgs: []

# Keeps the renewals of the Leases from waiting behind other requests in the API server.
flowSchema:
  enabled: true

# Where the pods' use is learned from.
prometheus:
  url: ""
  # A Secret whose key `token` is the bearer token.
  tokenSecret: ""
  # A Secret whose key `ca.crt` is the certificate authority.
  caSecret: ""
  # Label matchers that pick this cluster's series, as in ["cluster=prod"].
  matchers: []
  # As in {X-Scope-OrgID: team-a}. They show in the pod's arguments, so keep secrets in tokenSecret.
  headers: {}

# A Dask cluster that solves the parts of large problems, as in tcp://dask-scheduler.dask:8786.
dask:
  address: ""

serviceMonitor:
  # Needs the Prometheus Operator's CRDs.
  enabled: false
  interval: 30s
  labels: {}

# A PrometheusRule. Needs the Prometheus Operator's CRDs.
alerts:
  enabled: false
  labels: {}
# A ConfigMap that Grafana's sidecar picks up by its labels.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# A scheduler that is evicted for want of room cannot be replaced by the pods that it would have placed.
priorityClassName: system-cluster-critical
podAnnotations: {}
# If empty: user and group 65532, or on OpenShift those that it assigns.
podSecurityContext: {}
nodeSelector: {}
tolerations: []
# If empty, the replicas prefer different nodes.
affinity: {}
