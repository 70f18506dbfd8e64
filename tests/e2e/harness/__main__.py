"""`make cluster`: a control plane with a few nodes, to try things on until Ctrl-C."""

import contextlib
import signal
import tempfile

from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.objects import node

signal.signal(signal.SIGTERM, signal.default_int_handler)
with (
    contextlib.suppress(KeyboardInterrupt),
    tempfile.TemporaryDirectory(prefix="stowplan-cluster-") as folder,
    ControlPlane(folder) as cluster,
):
    cluster.create(*(node(f"n{number}") for number in range(1, 6)))
    cluster.start_stock_scheduler()
    print("A cluster of five simulated nodes is running; Ctrl-C ends it. In another shell:\n")
    print(f"  export KUBECONFIG={cluster.kubeconfig} PATH={cluster.bin}:$PATH")
    print("  kubectl apply -f manifests/crds/")
    print("  .venv/bin/stowplan run --binding direct", flush=True)
    signal.pause()
