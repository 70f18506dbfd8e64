apiVersion: v2
name: stowplan
description: Places a cluster's pods as one optimisation problem, and starts services whole or not at all.
type: application
version: 0.1.0
appVersion: "0.1.0"
# The "-0" admits a provider's suffix, as in v1.31.4-eks-1a2b.
kubeVersion: ">=1.31.0-0"
keywords: [scheduler, bin-packing, gang-scheduling, consolidation]
