"""Injects seeded faults into a running operator: `python -m benchmarks.faults --minutes 30`."""

import argparse
import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import publish
from tests.e2e.chaos import Chaos
from tests.e2e.faults import Proxy
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.release import Release
from tests.e2e.scheduling import metric


def _megabytes(chaos: Chaos) -> float:
    return max(metric(operator, "process_resident_memory_bytes") for operator in chaos.operators) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=2)
    parser.add_argument("--binding", choices=["extender", "direct"], default="extender")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ControlPlane(Path(folder)) as cluster:
        release = Release(cluster)
        cluster.new_namespace()
        with Proxy(cluster, release) as proxy:
            chaos = Chaos(cluster, release, proxy, binding=options.binding, seed=options.seed, lease_seconds=15)
            end = time.monotonic() + 60 * options.minutes
            chaos.round()
            lasting, memory = [fault for fault in chaos.faults if fault != chaos.kill_leader], []
            while time.monotonic() < end or not memory:
                chaos.round(lasting)
                memory.append(_megabytes(chaos))
                print(f"{memory[-1]:.1f} MB, takeover in {chaos.takeovers[-1]:.1f} s", file=sys.stderr)
            broken = chaos.verdict()
    samples = [f"{memory[at]:.1f}" for at in sorted({step * (len(memory) - 1) // 6 for step in range(7)})]
    rows = [
        ["Faults", ", ".join(f"{re.sub('_', ' ', name)} ({count})" for name, count in sorted(chaos.suffered.items()))],
        ["Rules broken", ", ".join(broken) or "none"],
        ["Slowest takeover", f"{max(chaos.takeovers):.1f} s"],
        ["Longest that a running service waited for a pod's node", f"{chaos.longest_in_part:.0f} s"],
        ["Memory of the larger replica, MB, from the second round to the last in even steps", ", ".join(samples)],
    ]
    method = (
        f"Two replicas (`{options.binding}`) run on a real control plane, with automatic migration, while services are "
        "created, scaled and deleted. The API server's record of pods is checked at every change for nodes over their "
        "capacity, broken anti-collocation, a broken budget, and any binding in a pod group too large to run whole. "
        "In the end every other pod must be bound. The leader is killed only in the first round, since a new process "
        "would hide a leak."
    )
    command = f"python -m benchmarks.faults --minutes {options.minutes:g} --binding {options.binding}"
    body = f"{method}\n\n{publish.table(['', 'Result'], rows)}"
    publish.report("Faults", body, command=command, publish=options.publish)
    sys.exit(str(broken) if broken else 0)


if __name__ == "__main__":
    main()
