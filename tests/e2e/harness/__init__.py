"""A real Kubernetes control plane on loopback, for the live tests, the benchmarks and `make cluster`."""
