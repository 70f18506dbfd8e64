"""Kubernetes objects as a compact snapshot, and the scheduling rules that hold between them."""
