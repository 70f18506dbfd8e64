"""Which repairs keep a plan's approval. The search is real, and the API server is a dict."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from stowplan.api import API_VERSION
from stowplan.migration import proposals
from stowplan.migration.execution import Execution
from stowplan.migration.limits import MoveLog
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.repair import Repairs
from stowplan.migration.store import Store
from stowplan.model.parse import parse_object
from tests import builders as b
from tests.migration.operating import execution_of


class StoredPlan:
    """An approved plan to move web-1 from a to b and release a, on a cluster that has changed since."""

    def __init__(self, *pods, done=(), moves=1, workload="default/ReplicaSet/web"):
        nodes = [b.node("a", price=2), b.node("b", price=1), b.node("c", price=2), b.pod("stays", "b", pinned=True)]
        self.operator = execution_of(b.snapshot(nodes, pods), [])[0]._operator
        self.operator.api, self.events = self, []
        self.operator.events = SimpleNamespace(record=lambda _, reason, message: self.events.append(reason))
        steps = [{"action": "move", "pod": "default/web-1", "from": "a", "to": "b"}, {"action": "release", "node": "a"}]
        scope = {"workloads": [workload], "moves": moves}
        spec = {"approved": True, "steps": [*steps, *done], "scope": scope, "revision": 0}
        status = {"phase": "Running", "done": "2"} if done else {"phase": "Proposed"}
        self.raw = b.resource(API_VERSION, "MigrationPlan", "savings", spec=spec, status=status)
        self.raw["metadata"]["uid"] = "u"
        self.store = Store(self, lambda plan: Execution(self.operator, plan, MoveLog(), MigrationMetrics({})))

    async def patch(self, path, operations, content_type):
        for each in operations:
            _, part, name = each["path"].split("/")
            if each["op"] == "test":
                assert self.raw[part][name] == each["value"]
            else:
                self.raw[part][name] = each["value"]

    async def find(self, request):
        return proposals.find(self.operator.cache.snapshot(), request)

    def repaired(self):
        """Its Execution after one try."""
        self.store.follow([self.raw])
        asyncio.run((execution := self.store.open["u"]).advance(has_turn=False))
        repairs = Repairs(self.operator, self.find)
        assert repairs.due([execution], time.time()) is execution
        asyncio.run(repairs.repair(execution, proposals.SearchRequest("default-scheduler", time.time(), iterations=30)))
        self.store.follow([self.raw])
        asyncio.run((execution := self.store.open["u"]).advance(has_turn=False))
        return execution


def web(number, node, **options):
    return b.pod(f"web-{number}", node, app="web", **options)


@pytest.mark.parametrize(
    ("pods", "approved"),
    [
        pytest.param([web(2, "a")], True, id="the pod was replaced"),
        pytest.param([web(2, "c")], True, id="it was replaced on another node"),
        pytest.param([web(1, "a"), web(2, "a")], False, id="more moves"),
        pytest.param([b.pod("api", "a")], False, id="a further workload"),
    ],
)
def test_an_approval_holds_only_within_the_scope(pods, approved):
    plan = StoredPlan(*pods)
    execution = plan.repaired()
    moved = {step.pod for step in execution.plan.spec.steps if step.pod}
    assert moved == {f"default/{pod['metadata']['name']}" for pod in pods}
    assert (execution.phase, execution.stale, execution.plan.spec.revision) == ("Proposed", None, 1)
    assert (execution.approved, plan.events) == (approved, [] if approved else ["PlanWidened"])


def test_an_old_approval_that_the_informer_still_shows_does_not_count():
    plan = StoredPlan(b.pod("api", "a"))
    execution = plan.repaired()
    plan.store.follow([plan.raw | {"spec": plan.raw["spec"] | {"revision": 0, "approved": True}}])
    assert not execution.approved


def test_a_plan_ends_when_nothing_is_left_to_gain_but_waits_for_a_pod_that_is_starting():
    assert StoredPlan(web(2, "b")).repaired().phase == "Stale"
    waiting = StoredPlan(web(2, "a", phase="Pending", ready=False)).repaired()
    assert (waiting.phase, waiting.message.partition(":")[0]) == ("Proposed", "being repaired")


@pytest.mark.parametrize("old", [[], web(1, "a", terminating=True)], ids=["gone", "terminating"])
@pytest.mark.parametrize(("replicas", "phase"), [(1, "Stale"), (2, "Proposed")])
def test_a_repair_waits_for_a_replacement_that_is_yet_to_be_created(old, replicas, phase):
    replica_set = b.workload("web", replicas, kind="ReplicaSet")
    plan = StoredPlan(replica_set, old, web(2, "b"), workload=parse_object(replica_set).key)
    assert plan.repaired().phase == phase


@pytest.mark.parametrize(("moves", "phase", "done"), [(3, "Running", "0"), (2, "Stale", "2")])
def test_a_running_plan_keeps_its_done_steps_and_counts_them_against_its_scope(moves, phase, done):
    earlier = {"action": "move", "pod": "default/web-0", "from": "c", "to": "b"}
    execution = StoredPlan(web(1, "a"), web(2, "a"), done=[earlier], moves=moves).repaired()
    assert (execution.phase, execution.progress.done_as_text()) == (phase, done)
    assert execution.plan.spec.steps[int(done)].pod == "default/web-0"
