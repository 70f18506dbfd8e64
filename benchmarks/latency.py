"""How soon a lone pod, and a pod group of four, are bound on an idle cluster: `python -m benchmarks.latency`."""

import argparse
import statistics
import sys
import time

from benchmarks import live, publish
from tests.e2e.harness import objects as o
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.scheduling import pod_group

NODES = 100
_PAUSE = 0.15


def _milliseconds(cluster: ControlPlane, bindings: live.Bindings, objects: list[dict]) -> float:
    """From just before the last pod is created until all are bound. The cluster is then emptied again."""
    names = [item["metadata"]["name"] for item in objects if item["kind"] == "Pod"]
    expected = len(bindings.at) + len(names)
    for item in objects:
        started = time.time()
        cluster.create(item)
    bindings.wait_for(expected, patience=30)
    taken = max(bindings.at[name] for name in names) - started
    time.sleep(_PAUSE)
    for name in names:
        cluster.delete("Pod", name, gracePeriodSeconds=0)
    time.sleep(_PAUSE)
    return 1000 * taken


def _measure(contender: str, trials: int) -> list[str]:
    with live.quiet_cluster() as (cluster, release):
        live.create_all(cluster, (o.node(f"n{i}", cpu=16) for i in range(NODES)))
        bindings = live.Bindings(cluster)
        live.start(cluster, release, contender)
        _milliseconds(cluster, bindings, [o.pod("first")])
        time.sleep(5 * (contender in live.BINDING))  # The first full optimisation starts its process.
        lone = [_milliseconds(cluster, bindings, [o.pod(f"lone-{i}")]) for i in range(trials)]
        apart = {"antiCollocation": {}}
        sets = [_milliseconds(cluster, bindings, pod_group(f"set{i}", 4, service=apart)) for i in range(trials)]
    row = [contender, *(f"{figure(times):.0f}" for times in (lone, sets) for figure in (statistics.median, max))]
    print(row, file=sys.stderr)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=21)
    parser.add_argument("--only", default="", help="run only the schedulers whose name has this text")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    contenders = [each for each in (live.SPREADING, live.EXTENDER, live.DIRECT) if options.only in each]
    rows = [_measure(contender, options.trials) for contender in contenders]
    header = ["Scheduler", "Lone pod, median", "slowest", "Group of four, median", "slowest"]
    method = (
        f"Milliseconds from just before a pod is created until a watch shows it bound, on {NODES} idle nodes of a real "
        f"control plane, over {options.trials} trials. A group is timed from its last pod until all four are bound. "
        "Stowplan keeps the four apart and binds them together; kube-scheduler binds each as it comes."
    )
    body = f"{method}\n\n{publish.table(header, rows)}"
    publish.report("Time to bind", body, command="python -m benchmarks.latency", publish=options.publish)


if __name__ == "__main__":
    main()
