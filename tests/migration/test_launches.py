"""Launching and returning nodes, on a cluster in memory where the test plays Karpenter."""

import asyncio

import pytest

from stowplan.kube.client import ApiError
from stowplan.migration import limits, proposals
from stowplan.migration.clean_up import clean_up
from stowplan.migration.request import SearchRequest
from tests import builders as b
from tests import karpenter as k
from tests.migration.scripted import Scripted, deployment, move, release, replica
from tests.planning.replay import policy

TYPES = ["c6i.large", "c7i.large", "m6i.large", "m6i.xlarge", "m6i.4xlarge"]
ON = {"launch": "Karpenter"}
GRACE = 3  # the seconds before a written plan goes stale


def launch(node="new-1", type_name="c6i.large"):
    return {"action": "launch", "node": node, "instanceType": type_name, "zone": k.ZONE}


REPLACE = launch(), move("web-0", "big", "new-1"), release("big")


class Cloud(Scripted):
    """Keeps NodeClaims too. Nothing launches them until `boot`."""

    def __init__(self, monkeypatch, *objects, nodes=ON, **pool):
        self.claims, self.created, self.deleted = {}, [], []
        start = k.launched("big", "m6i.4xlarge"), deployment("web", "big"), k.pool(types=TYPES, **pool)
        super().__init__(monkeypatch, policy(nodes=nodes, migration={"surge": False}), *start, *objects)

    def put(self, *objects):
        self.claims |= {each["metadata"]["name"]: each for each in b.flatten(objects) if each["kind"] == "NodeClaim"}
        super().put(*objects)

    def asked_for(self):
        return [
            next(each["values"][0] for each in it["spec"]["requirements"] if each["key"] == k.TYPE)
            for it in self.created
        ]

    def boot(self, number, node):
        made = self.created[number]
        status = k.claim("", node)["status"]
        self.put(k.node(node, self.asked_for()[number]), made | {"status": status})
        self.run(1)

    def ours(self):
        return [name for name in self.claims if name.startswith("stowplan-")]

    async def post(self, path, body):
        if not path.endswith("/nodeclaims"):
            return await super().post(path, body)
        self._receive(path)
        if body["metadata"]["name"] in self.claims:
            raise ApiError(409, "exists")
        self.created.append(body)
        return self.put(body)

    async def patch(self, path, body, *rest):
        if "/nodeclaims/" not in path:
            return await super().patch(path, body, *rest)
        claim = self.claims[path.rpartition("/")[2]]
        for name in body["metadata"]["annotations"]:
            del claim["metadata"]["annotations"][name]
        return self.put(claim)

    async def delete(self, path, uid):
        self._receive(path)
        self.deleted.append(name := path.rpartition("/")[2])
        self.remove(self.claims.pop(name))


def test_the_move_waits_for_the_node_and_the_release_returns_the_old_one(monkeypatch):
    cloud = Cloud(monkeypatch, labels={"team": "a"})
    cloud.start(*REPLACE)
    (claim,) = cloud.created
    assert claim["metadata"]["labels"] == {"team": "a", k.POOL: "main", "karpenter.k8s.aws/ec2nodeclass": "default"}
    assert claim["metadata"]["annotations"] == {"karpenter.sh/nodepool-hash": "42", "stowplan.dev/launched-for": "plan"}
    assert claim["metadata"]["ownerReferences"][0]["uid"] == "uid-of-main"
    assert (claim["spec"]["nodeClassRef"], claim["spec"]["expireAfter"]) == (k.NODE_CLASS, "24h")
    wanted = {each["key"]: each["values"] for each in claim["spec"]["requirements"]}
    assert [wanted[key] for key in (k.TYPE, b.ZONE, k.CAPACITY_TYPE)] == [["c6i.large"], [k.ZONE], ["on-demand"]]
    assert (cloud.evicted, cloud.status()["message"]) == ([], "waiting for 1 new node")

    cloud.boot(0, "ip-1")
    assert (cloud.evicted, cloud.deleted) == (["web-0"], [])
    cloud.put(replica("web", "web-1", "ip-1"))
    cloud.run(2)
    assert (cloud.status()["phase"], cloud.deleted) == ("Succeeded", ["for-big"])
    assert "stowplan.dev/launched-for" not in claim["metadata"]["annotations"]


def test_without_the_setting_nothing_is_bought_or_deleted(monkeypatch):
    cloud = Cloud(monkeypatch, k.launched("idle", "c6i.large"), nodes={})
    cloud.start(*REPLACE)
    cloud.start(release("idle"), name="other")
    cloud.run(GRACE)
    assert cloud.status()["message"] == "it launches nodes, and the policy's nodes.launch is Never"
    assert (cloud.status("other")["phase"], cloud.created, cloud.deleted) == ("Succeeded", [], [])


@pytest.mark.parametrize(
    ("options", "steps", "cause"),
    [
        ({"limits": {"cpu": "19"}}, [launch(), launch("new-2")], "a limit of 19 on cpu"),
        ({"nodes": ON | {"maxHourlyCost": 0.9}}, [launch(), launch("new-2")], "maxHourlyCost is $0.90"),
        ({}, [launch(type_name="r6i.large")], "no NodePool offers such a node"),
        ({}, [launch(type_name="r6i.large") | {"nodePool": "main"}], "the NodePool main requires"),
        ({}, [launch("big")], "the cluster has a node of that name"),
        ({"budgets": [{"nodes": "0"}]}, REPLACE, "allow no disruption now"),
    ],
)
def test_a_plan_beyond_the_limits_buys_nothing(monkeypatch, options, steps, cause):
    cloud = Cloud(monkeypatch, **options)
    cloud.start(*steps)
    cloud.run(GRACE)
    assert (cloud.status()["phase"], cloud.created) == ("Stale", [])
    assert cause in cloud.status()["message"]


def test_no_node_is_launched_for_moves_that_would_have_to_wait(monkeypatch):
    cloud = Cloud(monkeypatch, deployment("api", "big"))
    cloud.put(policy(nodes=ON, migration={"maxMovesPerHour": 2}))
    cloud.migrator._move_log.note(cloud.now)
    cloud.start(launch(type_name="m6i.xlarge"), move("web-0", "big", "new-1"), move("api-0", "big", "new-1"))
    assert (cloud.status()["phase"], cloud.created) == ("Proposed", [])
    cloud.now += 3700
    cloud.run(1)
    assert cloud.asked_for() == ["m6i.xlarge"]


def test_a_claim_that_does_not_launch_gives_way_to_the_next_choice(monkeypatch):
    cloud = Cloud(monkeypatch)
    cloud.start(*REPLACE)
    cloud.run(11)
    assert (cloud.asked_for(), cloud.ours()) == (["c6i.large", "c7i.large"], ["stowplan-plan-0-0-1"])
    cloud.remove(cloud.claims.pop("stowplan-plan-0-0-1"))  # as the provider does when it has no capacity
    cloud.run(1)
    assert cloud.asked_for()[2:] == ["m6i.large"]
    cloud.run(11)
    assert (cloud.status()["phase"], cloud.ours(), cloud.evicted, cloud.taints()) == ("Failed", [], [], {})
    ended = [plan.status for plan in cloud.migrator._store.ended.values()]
    assert limits.unavailable(ended, cloud.now) == {f"{name}/{k.ZONE}/on-demand" for name in TYPES[:3]}
    assert not limits.unavailable(ended, cloud.now + 3600)


def test_the_next_choice_keeps_to_the_cap(monkeypatch):
    cloud = Cloud(monkeypatch, nodes=ON | {"maxHourlyCost": 0.768 + 0.086})
    cloud.start(*REPLACE)
    cloud.run(12)
    assert (cloud.status()["phase"], cloud.asked_for(), cloud.ours()) == ("Failed", ["c6i.large"], [])


def test_if_one_node_cannot_be_had_the_others_are_returned(monkeypatch):
    cloud = Cloud(monkeypatch)
    cloud.start(launch(), launch("new-2", "m6i.4xlarge"))
    assert len(cloud.created) == 2
    cloud.boot(0, "ip-1")
    cloud.run(11)
    assert (cloud.status()["phase"], cloud.ours()) == ("Failed", [])


@pytest.mark.parametrize("delete_plan", [False, True])
@pytest.mark.parametrize("rounds", range(1, 9))
def test_nothing_leaks_whenever_the_operator_dies(monkeypatch, rounds, delete_plan):
    """In its last round the operator's writes of the status are lost, and all its other writes arrive."""
    cloud = Cloud(monkeypatch)

    def play():
        if cloud.ours() and "ip-1" not in cloud.nodes:
            cloud.put(k.node("ip-1", "c6i.large"), cloud.created[0] | {"status": k.claim("", "ip-1")["status"]})
        if cloud.evicted and not cloud.pod("web-1"):
            cloud.put(replica("web", "web-1", "ip-1"))

    with monkeypatch.context() as patched:
        patched.setattr(cloud, "run", lambda seconds: None)
        cloud.start(*REPLACE)
    for _ in range(rounds):
        status = cloud.plans["plan"].get("status", {})
        cloud.run(0.25)
        play()
    cloud.plans["plan"]["status"] = status
    if delete_plan:
        cloud.delete_plan()
    cloud.restart()
    for _ in range(20):
        cloud.run(0.25)
        play()
    assert len(cloud.created) <= 1
    assert bool(cloud.ours()) == bool(cloud.pod("web-1"))
    if not delete_plan:
        assert (cloud.status()["phase"], cloud.deleted) == ("Succeeded", ["for-big"])


def test_uninstalling_returns_a_node_that_is_not_yet_used(monkeypatch):
    cloud = Cloud(monkeypatch)
    cloud.start(*REPLACE)
    done = asyncio.run(clean_up(cloud, cloud.cache.snapshot(), for_good=True))
    assert (done.node_claims, list(cloud.claims)) == (["stowplan-plan-0-0-0"], ["for-big"])


def test_releases_keep_to_the_budget_of_the_pool(monkeypatch):
    going = k.claim("going", "gone")
    going["metadata"]["deletionTimestamp"] = "2027-01-01T00:00:00Z"
    cloud = Cloud(monkeypatch, k.launched("idle", "c6i.large"), going, budgets=[{"nodes": "1"}])
    cloud.start(release("idle"))
    assert (cloud.deleted, cloud.status()["message"]) == (
        [],
        "idle waits for the disruption budget of the NodePool main",
    )
    cloud.remove(going)
    cloud.run(1)
    assert (cloud.deleted, cloud.status()["phase"]) == (["for-idle"], "Succeeded")


def test_a_node_that_a_waiting_pod_has_come_to_need_is_not_returned(monkeypatch):
    cloud = Cloud(monkeypatch)
    cloud.start(*REPLACE)
    cloud.boot(0, "ip-1")
    large = b.pod("large", None, 10)
    large["status"]["conditions"] = [{"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}]
    cloud.put(large)
    cloud.run(6)
    assert cloud.taints() == {}
    cloud.put(replica("web", "web-1", "ip-1"))
    cloud.run(2)
    assert (cloud.deleted, cloud.status()["message"]) == ([], "the pod default/large needs big")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"nodes": ON | {"maxHourlyCost": 0.9}}, "maxHourlyCost is $0.90"), ({"limits": {"cpu": "19"}}, "limit of 19")],
)
def test_another_plans_claim_counts_against_the_limits_before_it_is_launched(monkeypatch, options, cause):
    cloud = Cloud(monkeypatch, b.pod("waiting", None, "100m"), **options)
    cloud.start(*REPLACE)
    cloud.start(launch("new-2"), {"action": "bind", "pod": "default/waiting", "to": "new-2"}, name="room")
    cloud.run(GRACE)
    assert (cloud.asked_for(), cloud.status("room")["phase"]) == (["c6i.large"], "Stale")
    assert cause in cloud.status("room")["message"]


@pytest.mark.parametrize(("value", "deleted"), [("true", []), ("false", ["for-big"])])
def test_a_daemon_marked_do_not_disrupt_keeps_its_node(monkeypatch, value, deleted):
    daemon = b.pod("agent", "big", "10m", owner="DaemonSet", annotations={"karpenter.sh/do-not-disrupt": value})
    cluster = k.launched("big", "m6i.4xlarge"), deployment("web", "big")
    assert proposed(*cluster, daemon) == (["c6i.large", "move", "release"] if deleted else [])
    cloud = Cloud(monkeypatch)
    cloud.start(*REPLACE)
    cloud.boot(0, "ip-1")
    cloud.put(daemon, replica("web", "web-1", "ip-1"))
    cloud.run(2)
    assert cloud.deleted == deleted


def test_a_node_whose_hold_a_user_has_claimed_by_server_side_apply_is_not_returned(monkeypatch):
    cloud = Cloud(monkeypatch)
    cloud.start(*REPLACE)
    cloud.boot(0, "ip-1")
    metadata, mark = cloud.nodes["big"]["metadata"], "karpenter.sh/do-not-disrupt"
    metadata["managedFields"] = [
        {"operation": "Apply", "fieldsV1": {"f:metadata": {"f:annotations": {f"f:{mark}": {}}}}}
    ]
    cloud.put(replica("web", "web-1", "ip-1"))
    cloud.run(2)
    assert (cloud.deleted, cloud.status()["message"]) == ([], f"big is not returned: the node is annotated {mark}")
    cloud.run(1800, step=60)
    assert (cloud.deleted, cloud.status()["phase"]) == ([], "Stale")
    assert cloud.nodes["big"]["metadata"]["annotations"] == {mark: "true"}


def proposed(*objects, waiting=(), now=1e9, nodes=ON, **request):
    cluster = b.snapshot(policy(nodes=nodes), k.pool(types=TYPES), *objects)
    request = SearchRequest(
        "default-scheduler", now, frozenset(f"default/{n}" for n in waiting), iterations=200, **request
    )
    resource = proposals.find(cluster, request).resource
    return [step.get("instanceType", step["action"]) for step in resource["spec"]["steps"]] if resource else []


def test_a_search_buys_what_saves_and_can_be_had():
    cluster = k.launched("big", "m6i.4xlarge"), deployment("web", "big")
    assert proposed(*cluster) == ["c6i.large", "move", "release"]
    assert proposed(*cluster, unavailable={f"c6i.large/{k.ZONE}/on-demand"}) == ["c7i.large", "move", "release"]
    assert proposed(*cluster, nodes={}) == []


def test_a_gang_gets_all_its_nodes_or_none():
    service = b.resource("stowplan.dev/v1alpha1", "ElasticService", "db", "default")
    service["spec"] = {"components": [{"name": "db", "selector": b.selector("db")}], "antiCollocation": {}}
    pods = [b.pod(f"db-{n}", None, "100m", app="db") for n in range(4)]
    for pod in pods:
        pod["metadata"]["creationTimestamp"] = "2001-09-09T01:46:35Z"  # five seconds ago
    gang = k.launched("one", "c6i.large"), b.workload("db", 4, kind="ReplicaSet"), service, pods
    waiting = [pod["metadata"]["name"] for pod in pods]
    assert proposed(*gang, waiting=waiting) == ["c6i.large"] * 3 + ["bind"] * 4
    assert proposed(*gang, waiting=waiting, nodes=ON | {"maxLaunches": 2}) == []
    assert proposed(*gang, k.claim("karpenters-own", conditions=()), waiting=waiting) == []
