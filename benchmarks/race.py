"""Races rollouts, drains and restarts with automatic migration: `python -m benchmarks.race`."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import publish
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.release import Release
from tests.e2e.race import Race
from tests.e2e.referee import WATCH_LAG

_METHOD = (
    "One replica runs on a real control plane with `mode: Automatic`, over 8 nodes whose prices keep changing and six "
    "workloads: Deployments with and without a budget, single replicas, an ElasticService and a StatefulSet. Seeded "
    "events mostly hit the workload that is being moved. A referee reads only the API server's watches and audit log. "
    "It checks that no eviction by Stowplan left a workload without a Ready pod, or short by more than one pod or than "
    f"its budget allows; a shortage that others caused less than {WATCH_LAG:g} s earlier is excused, and counted. It "
    "also checks that no cordon was touched, and that no detached pod or taint outlived its plan by a minute. After "
    "every 28 events, every plan must end, every workload must be whole, and pods that fill each node's free CPU must "
    "be bound, which shows that no reservation is left."
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--pause", type=float, default=4, help="the mean seconds between two events")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logs", type=Path, help="a new folder in which to keep the logs")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ControlPlane(options.logs or Path(folder), audit=True) as cluster:
        release = Release(cluster)
        cluster.new_namespace()
        race, found = Race(cluster, release, seed=options.seed, pause=options.pause), []
        end = time.monotonic() + 60 * options.minutes
        while time.monotonic() < end:
            found += race.lap(rounds=3)
            print(time.strftime("%X"), dict(race.counts), found, file=sys.stderr)
    counts = race.counts
    rows = [
        ["Events", ", ".join(f"{name.replace('_', ' ')} ({count})" for name, count in sorted(race.events.items()))],
        ["Plans", ", ".join(f"{counts[phase]} {phase}" for phase in ("Succeeded", "Failed", "Stale"))],
        ["Evictions by Stowplan", counts["evictions"]],
        ["Pods detached for a start-first move", counts["detached"]],
        ["Evictions excused", counts["excused"]],
        ["Longest that a mark outlived its plan", f"{race.longest_leftover:.0f} s"],
        ["Harm found", "; ".join(found) or "none"],
    ]
    command = f"python -m benchmarks.race --minutes {options.minutes:g} --pause {options.pause:g} --seed {options.seed}"
    body = f"{_METHOD}\n\n{publish.table(['', 'Result'], rows)}"
    publish.report("Migration in a changing cluster", body, command=command, publish=options.publish)
    sys.exit(1 if found else 0)


if __name__ == "__main__":
    main()
