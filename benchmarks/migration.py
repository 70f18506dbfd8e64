"""Lets the operator consolidate a real control plane's nodes, and checks budgets, capacity and where pods land."""

import argparse
import random
import re
import sys
import tempfile
import time
from collections import Counter
from typing import Any

from benchmarks import publish
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.history import History, is_ready
from tests.e2e.harness.objects import START_DELAY, budget, deployment, node, policy
from tests.e2e.harness.processes import eventually
from tests.e2e.harness.release import Release
from tests.e2e.migrating import being_emptied, end_of, metric, removals, wait_for_searches

LOAD = 0.45
SIZES = [(8, 1.0), (16, 1.9)]  # cores and price
MAX_PARALLEL = 10


def fill(cluster: ControlPlane, nodes: int, rng: random.Random) -> dict[str, int]:
    """Have the stock scheduler spread Deployments over the nodes. Returns how many pods of each must stay Ready."""
    sizes = [rng.choice(SIZES) for _ in range(nodes)]
    cluster.create(
        *(node(f"n{i}", cores, memory=f"{4 * cores}Gi", price=price) for i, (cores, price) in enumerate(sizes))
    )
    scheduler = cluster.start_stock_scheduler(schedulerName="stowplan")
    floors, cores_left, pods = {}, LOAD * sum(cores for cores, _ in sizes), 0
    while cores_left > 0:
        app, replicas, cpu = f"app{len(floors)}", rng.choice([1, 2, 3, 5, 8, 12]), rng.choice([0.25, 0.5, 1, 2])
        memory = {"memory": f"{int(cpu * 1024 * rng.choice([2, 4, 6]))}Mi"}
        floors[app] = max(1, replicas - 1 - replicas // 8)
        workload = deployment(app, replicas, cpu, resources=memory, annotations={START_DELAY: "200ms"})
        cluster.create(workload, budget(app, minAvailable=floors[app]))
        cores_left, pods = cores_left - replicas * cpu, pods + replicas
    eventually(lambda: sum(map(is_ready, cluster.list("Pod"))) == pods, timeout=180)
    scheduler.kill()
    return floors


def cost(cluster: ControlPlane) -> tuple[float, int]:
    used = set(cluster.placement().values())
    nodes = [each["metadata"] for each in cluster.list("Node") if each["metadata"]["name"] in used]
    return round(sum(float(each["annotations"]["stowplan.dev/hourly-price"]) for each in nodes), 6), len(nodes)


def landings_as_planned(history: History, moves: list[dict[str, Any]], originals: set[str]) -> int:
    """Pods of one Deployment are alike, so a replacement is matched to a move by its Deployment and its node."""
    bound = {
        pod["metadata"]["name"]: pod["spec"]["nodeName"] for _, pod in history.events() if pod["spec"].get("nodeName")
    }
    landed = Counter((name.split("-")[0], where) for name, where in bound.items() if name not in originals)
    planned = Counter((re.split("[/-]", move["pod"])[1], move["to"]) for move in moves)
    return (landed & planned).total() - (landed - planned).total()


def measure(cluster: ControlPlane, options: argparse.Namespace) -> list[tuple[str, object, bool]]:
    """Each figure's name and value, and whether it is correct."""
    release = Release(cluster)
    cluster.new_namespace("shop")
    floors = fill(cluster, options.nodes, random.Random(options.seed))
    before, originals, history = cost(cluster), set(cluster.placement()), History(cluster)
    cluster.create(policy(migration={"mode": "Automatic", "interval": "1s", "maxParallel": MAX_PARALLEL}))
    release.serve(options.binding)
    plan = eventually(lambda: cluster.list("MigrationPlan"), timeout=180)[0]
    began = time.monotonic()
    phase = end_of(cluster, plan["metadata"]["name"], timeout=600)["phase"]
    seconds, after, removed = time.monotonic() - began, cost(cluster), Counter(removals(cluster))
    wait_for_searches(release, 10)
    later = len(removals(cluster)) - removed.total()
    moves, assumed = [step for step in plan["spec"]["steps"] if step["action"] == "move"], plan["spec"]["cost"]
    landed, overfilled = landings_as_planned(history, moves, originals), history.overfilled_nodes()
    broken = sum(history.fewest_ready(app) < floor for app, floor in floors.items())
    counted = metric(release, 'stowplan_migration_steps_total{action="move",result="succeeded"}')
    return [
        ("Cost and nodes as the default scheduler left them", f"{before[0]:g} on {before[1]}", True),
        ("The plan's cost, and its bound", f"{assumed['after']:g}, {assumed['lowerBound']:.4g}", True),
        ("Cost and nodes at the end", f"{after[0]:g} on {after[1]}", abs(after[0] - assumed["after"]) < 1e-6),
        ("Outcome", f"{phase} in {seconds:.0f} s", phase == "Succeeded"),
        (
            "Pods moved",
            f"{len(moves)} of {len(originals)}",
            removed == {"eviction": len(moves)} == {"eviction": counted},
        ),
        ("Replacements on their planned node", f"{landed} of {len(moves)}", landed == len(moves)),
        ("Budgets ever broken", f"{broken} of {len(floors)}", not broken),
        ("Nodes ever over capacity", len(overfilled), not overfilled),
        ("Nodes left closed", len(being_emptied(cluster)), not being_emptied(cluster)),
        ("Moves in ten more cycles", later, not later and len(cluster.list("MigrationPlan")) == 1),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--binding", choices=["extender", "direct"], default="extender")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ControlPlane(folder, audit=True) as cluster:
        figures = measure(cluster, options)
    method = (
        f"The stock scheduler spreads Deployments, each with a disruption budget, over {options.nodes} nodes of two "
        f"sizes, to {LOAD:.0%} of their cores. Stowplan (`{options.binding}`) then moves {MAX_PARALLEL} pods "
        "at a time, on the real control plane with simulated kubelets. Pods start in 0.2 s. The checks read the API "
        "server's watch and audit log."
    )
    table = publish.table(["Figure", "Measured"], [(name, value) for name, value, _ in figures])
    command = " ".join(["python -m benchmarks.migration", *(word for word in sys.argv[1:] if word != "--publish")])
    publish.report("Carrying out a plan", f"{method}\n\n{table}", command=command, publish=options.publish)
    if broken := [name for name, _, kept in figures if not kept]:
        sys.exit(f"Not as promised: {'; '.join(broken)}")


if __name__ == "__main__":
    main()
