"""Expected ends in the cycle for arrivals."""

import pytest
from msgspec.structs import replace

from stowplan.api.base import epoch, timestamp
from stowplan.model.parse import parse_object
from stowplan.scheduling import Arrivals, SchedulerCache
from tests import builders as b

NOON = epoch("2026-01-05T12:00:00Z")
HOUR = 3600


def job(name, node=None, hours=None, cpu=1, **options):
    notes = {} if hours is None else {"stowplan.dev/expected-end": timestamp(NOON + hours * HOUR)}
    return b.pod(name, node, cpu, annotations=notes, pinned=True, **{"owner": None} | options)


class Cluster:
    def __init__(self, *objects):
        self.now = NOON
        self.cache = SchedulerCache(
            scheduler_name="default-scheduler", scheduler_checks=False, wall_clock=lambda: self.now
        )
        self.arrivals = Arrivals(self.cache, lambda: self.now, on_admitted=lambda gang: None)
        self.place(*objects)

    def place(self, *objects, solve=lambda request: None):
        for item in b.flatten(objects):
            self.cache.put(parse_object(item))
        self.arrivals.run(solve)
        return {assumed.pod.name: assumed.node for assumed in self.cache.assumed_pods.values()}


def two_nodes(*more):
    """n1 is the tighter fit, and drains in five minutes."""
    return Cluster(b.node("n1"), b.node("n2"), job("soon", "n1", 5 / 60, cpu=3), job("late", "n2", 8), *more)


@pytest.mark.parametrize(
    "pod",
    [
        job("new", hours=6),
        b.pod("new", annotations={"stowplan.dev/expected-duration": "6h"}),
        b.pod("new", activeDeadlineSeconds=6 * HOUR),
        b.pod("new", labels={"kueue.x-k8s.io/max-exec-time-seconds": str(6 * HOUR)}),
        b.pod("new"),
    ],
)
def test_a_long_pod_joins_the_node_that_stays_busy(pod):
    assert two_nodes().place(pod) == {"new": "n2"}


def test_a_short_job_takes_the_tighter_node_since_it_keeps_neither_longer():
    assert two_nodes().place(job("new", hours=4 / 60)) == {"new": "n1"}


def test_a_changed_end_is_noticed():
    cluster = two_nodes(job("first", hours=6))
    assert cluster.place(job("soon", "n1", 20, cpu=3), job("new", hours=12))["new"] == "n1"


def test_a_deadline_that_is_seen_after_its_jobs_pods_is_noticed():
    cluster = Cluster(b.node("n1"), b.node("n2"), b.pod("a", "n1", 2, app="a", owner="Job"), job("late", "n2", 8))
    assert cluster.place(job("first", hours=6)) == {"first": "n1"}
    cluster.cache.remove(cluster.cache.pending["default/first"])
    assert cluster.place(b.workload("a", kind="Job", activeDeadlineSeconds=300), job("new", hours=6)) == {"new": "n2"}


def test_a_node_in_use_is_kept_longer_rather_than_another_booted():
    cluster = Cluster(b.node("n1"), b.node("n2"), job("overrun", "n2", -1))
    assert cluster.place(job("new", hours=6)) == {"new": "n2"}


@pytest.mark.parametrize(("boot_cost", "node"), [(0.5, "cheap"), (10, "dear")])
def test_the_policy_prices_a_boot_against_hours(boot_cost, node):
    policy = b.resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec={"bootCost": boot_cost})
    cluster = Cluster(policy, b.node("dear", price=2), b.node("cheap", price=1), job("soon", "dear", 0))
    assert cluster.place(job("new", hours=6)) == {"new": node}


def test_an_overrunning_job_keeps_its_room():
    cluster = Cluster(b.node("n1"), job("overrun", "n1", 1, cpu=4))
    cluster.now += 9 * HOUR
    assert cluster.place(job("new", hours=10)) == {}
    cluster.cache.put(replace(cluster.cache.state.pods["default/overrun"], phase="Succeeded"))
    assert cluster.place() == {"new": "n1"}


@pytest.mark.parametrize(("time_zone", "node"), [("UTC", "large"), ("America/New_York", "small")])
def test_a_node_is_kept_for_a_cron_jobs_next_run(time_zone, node):
    template = {"spec": b.pod("run", cpu=8)["spec"]}
    spec = {"schedule": "0 13 * * *", "timeZone": time_zone, "jobTemplate": {"spec": {"template": template}}}
    cron_job = b.resource("batch/v1", "CronJob", "nightly", "default", spec=spec)
    cluster = Cluster(b.node("small", price=1), b.node("large", cpu=16, price=1.2), cron_job)
    assert cluster.place(job("new", hours=3)) == {"new": node}


@pytest.mark.parametrize("nodes", [2, 150])
def test_in_a_batch_of_any_size_jobs_that_end_together_share_nodes(nodes):
    cluster = Cluster([b.node(f"n{i}") for i in range(nodes)])
    jobs = [job(f"{hours}h-{i}", hours=hours) for i in range(2 * nodes) for hours in (1, 9)]
    placed = cluster.place(jobs, solve=lambda request: request.__class__(request.problem, 60, 5).run())
    assert len(placed) == 4 * nodes
    assert len({(node, name[0]) for name, node in placed.items()}) == nodes


@pytest.mark.parametrize(
    ("boot_cost", "reboots", "hours_later", "node"),
    [(2, 24, 0, "idle"), (0.5, 24, 0, "busy"), (2, 6, 0, "busy"), (2, 0, 0, "busy"), (2, 24, 25, "busy")],
)
def test_an_idle_node_is_kept_where_its_like_are_booted_again_so_soon_that_this_is_cheaper(
    boot_cost, reboots, hours_later, node
):
    policy = b.resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec={"bootCost": boot_cost})
    cluster = Cluster(policy, b.node("busy", price=1), b.node("idle", price=1), job("service", "busy"))
    cluster.place([b.node(f"gone-{i}", price=1) for i in range(24)])
    for i in range(24):
        cluster.cache.remove(cluster.cache.state.nodes[f"gone-{i}"])
    cluster.place([b.node(f"again-{i}", price=1, unschedulable=True) for i in range(reboots)])
    cluster.now += hours_later * HOUR
    assert cluster.place(job("new", hours=40)) == {"new": node}
