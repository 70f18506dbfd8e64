# A real control plane on loopback. It is built once, with Go, into ~/.cache/stowplan.

.PHONY: control-plane cluster e2e manifests

control-plane: $(READY)
	$(BIN)/python -m tests.e2e.harness.binaries

cluster: control-plane
	$(BIN)/python -m tests.e2e.harness

# The solver is compiled first, as it is in the image. The tests mostly wait, so two clusters run them side by side.
e2e: control-plane
	$(BIN)/python -m stowplan_optimizer.warm_up
	$(BIN)/pytest tests/e2e --numprocesses 2 --dist loadfile

# The CRDs from the models, and manifests/ from the chart.
manifests: control-plane
	$(BIN)/python -m tools.crds
	$(BIN)/python -m tools.manifests
