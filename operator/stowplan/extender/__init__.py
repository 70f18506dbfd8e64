"""The webhook that kube-scheduler calls."""
