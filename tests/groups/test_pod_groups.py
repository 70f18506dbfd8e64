import random

import pytest

from stowplan.api.plan import DETACHED_FROM
from stowplan.groups import Catalog
from stowplan.groups.definitions import Definition
from stowplan.groups.status import status_patch
from stowplan.model.parse import parse_object
from stowplan.state.cluster_state import ClusterState
from stowplan_optimizer.errors import InputError
from tests.builders import flatten, node, pod, resource, selector, snapshot, workload

WEB = "ElasticService/default/web"


def service(name="web", *components, namespace="default", **spec):
    spec = {"components": list(components) or [component(name)], **spec}
    return resource("stowplan.dev/v1alpha1", "ElasticService", name, namespace, spec=spec)


def component(app, **fields):
    return {"name": app, "selector": selector(app), **fields}


def policy(name="default", **spec):
    return resource("stowplan.dev/v1alpha1", "PlacementPolicy", name, spec=spec)


def pods(app, waiting, bound=0, **options):
    return [pod(f"{app}-{i}", f"n{i}" if i < bound else None, app=app, **options) for i in range(bound + waiting)]


def revision(number, waiting, bound=0):
    """A ReplicaSet of the Deployment `web`, and its pods."""
    name = f"r{number}"
    replica_set = workload("web", waiting + bound, kind="ReplicaSet")
    replica_set["metadata"] |= {
        "name": name,
        "annotations": {"deployment.kubernetes.io/revision": str(number)},
        "ownerReferences": [{"apiVersion": "apps/v1", "kind": "Deployment", "name": "web", "controller": True}],
    }
    return [replica_set, pods(name, waiting, bound, labels={"app": "web"})]


def formed(*items, key=WEB, live=False):
    return Catalog.of(snapshot(*items), scheduler_name="default-scheduler" if live else None).get(key)


def outline(pod_group):
    """Required, future and extra pods as counts, and the reasons of the held ones."""
    reasons = sorted(hold.reason for hold in pod_group.held.values())
    return len(pod_group.required), len(pod_group.future), len(pod_group.extras), reasons


def ranged(low, high, **spec):
    return service("web", component("web", minReplicas=low, maxReplicas=high), **spec)


BOTH = service("web", component("web"), component("db"))
INCOMPLETE, OVER = "SetIncomplete", "OverMaximum"
CASES = {
    "whole": ([service(), workload("web", 3), pods("web", 3)], (3, 0, 0, [])),
    "a pod is still to be created": ([service(), workload("web", 3), pods("web", 2)], (0, 0, 0, [INCOMPLETE] * 2)),
    "a scale-up is whole": ([service(), workload("web", 5), pods("web", 3, 2)], (3, 0, 0, [])),
    "part of a scale-up waits": ([service(), workload("web", 5), pods("web", 1, 2)], (0, 0, 0, [INCOMPLETE])),
    "a pod seen before its scale-up": ([service(), workload("web", 2), pods("web", 1, 2)], (0, 0, 0, ["NotAskedFor"])),
    "minimum": ([ranged(2, 9, setPolicy="Minimum"), workload("web", 5), pods("web", 5)], (2, 0, 3, [])),
    "minimum met": ([ranged(2, 4, setPolicy="Minimum"), pods("web", 3, 2)], (0, 0, 2, [OVER])),
    "scaled below the minimum": ([ranged(3, 9), workload("web", 1), pods("web", 1)], (1, 0, 0, [])),
    "over the maximum": ([ranged(1, 2), workload("web", 4), pods("web", 4)], (2, 0, 0, [OVER] * 2)),
    "bare pods below the minimum": ([ranged(3, 9), pods("web", 2, owner=None)], (0, 0, 0, [INCOMPLETE] * 2)),
    "a gated member": (
        [service(), pods("web", 1), pod("late", app="web", schedulingGates=[{"name": "queue"}])],
        (0, 0, 0, [INCOMPLETE]),
    ),
    "a component is missing": ([BOTH, workload("web", 1), pods("web", 1)], (0, 0, 0, [INCOMPLETE])),
    "a component is scaled to nothing": ([BOTH, workload("db", 0), pods("web", 1)], (1, 0, 0, [])),
    "a component went after the start": ([BOTH, workload("web", 2), pods("web", 1, 1)], (1, 0, 0, [])),
    "an ordered StatefulSet": (
        [service(), workload("web", 3, kind="StatefulSet"), pods("web", 1, owner="StatefulSet")],
        (1, 2, 0, []),
    ),
    "a parallel StatefulSet": (
        [
            service(),
            workload("web", 3, kind="StatefulSet", podManagementPolicy="Parallel"),
            pods("web", 1, owner="StatefulSet"),
        ],
        (0, 0, 0, [INCOMPLETE]),
    ),
    "a Job's replacement after a success and a failure": (
        [
            ranged(3, 3),
            workload("web", 3, kind="Job", completions=3) | {"status": {"succeeded": 1}},
            pods("web", 1, 1, owner="Job"),
            [pod(phase, "n9", app="web", owner="Job", phase=phase) for phase in ("Succeeded", "Failed")],
        ],
        (1, 0, 0, []),
    ),
    "a surge pod at the maximum": (
        [ranged(3, 3), workload("web", 3), revision(1, 0, 3), revision(2, 1)],
        (0, 0, 1, []),
    ),
    "an update replaces pods singly": (
        [service(), workload("web", 4), revision(1, 0, 2), revision(2, 3)],
        (0, 0, 3, []),
    ),
    "an update of a set that never started": (
        [service(), workload("web", 4), revision(1, 3), revision(2, 2)],
        (2, 2, 0, ["Superseded"] * 3),
    ),
    "an old pod cannot pass the maximum": (
        [ranged(1, 2), workload("web", 3), revision(1, 1, 2), revision(2, 1)],
        (0, 0, 1, [OVER]),
    ),
}


@pytest.mark.parametrize(("items", "expected"), CASES.values(), ids=CASES)
def test_which_pods_may_be_bound(items, expected):
    assert outline(formed(*items)) == expected


def test_stand_ins_bear_the_names_of_the_pods_to_come():
    found = formed(service(), workload("web", 4, kind="StatefulSet"), pods("web", 1, 1, owner="StatefulSet"))
    assert [each.key for each in found.future] == ["default/web-2", "default/web-3"]


def test_a_surge_pod_may_fall_back_on_the_domain_of_an_outgoing_pod():
    items = [service(antiCollocation={}), workload("web", 2), revision(1, 0, 2), revision(2, 1), node("n0"), node("n1")]
    (surge,), state = formed(*items).extras, ClusterState(snapshot(*items, node("n2")))
    assert [state.why_not(surge, name) for name in state.nodes] == [None] * 3
    assert [state.is_last_resort(surge, name) for name in state.nodes] == [True, True, False]


def test_a_pod_that_a_move_has_detached_keeps_its_domain_to_itself():
    detached = pod("old", "n0", app="web", owner=None, annotations={DETACHED_FROM: "r1"})
    items = [service(antiCollocation={}), workload("web", 1), revision(1, 1), detached, node("n0")]
    found = formed(*items)
    assert len(found.extras) == 1
    assert ClusterState(snapshot(*items)).why_not(found.extras[0], "n0").rule == "anti-collocation"


def test_live_pods_wait_until_their_workload_has_been_seen():
    catalog = Catalog.of(snapshot(service(), pods("web", 2)), scheduler_name="default-scheduler")
    assert outline(catalog.get(WEB)) == (0, 0, 0, [INCOMPLETE] * 2)
    assert WEB in catalog.put(parse_object(workload("web", 2, kind="ReplicaSet")))
    assert outline(catalog.get(WEB)) == (2, 0, 0, [])


def test_other_schedulers_pods_are_neither_bound_nor_waited_for():
    theirs = pod("db-0", app="db", owner="StatefulSet", schedulerName="other")
    database = workload("db", 2, kind="StatefulSet", template=theirs)
    found = formed(BOTH, database, theirs, pods("web", 1, owner=None), live=True)
    assert outline(found) == (1, 0, 0, [])


POD_GROUPS = {
    "scheduling.x-k8s.io/v1alpha1": ({"minMember": 3}, {"labels": {"scheduling.x-k8s.io/pod-group": "g"}}),
    "scheduling.volcano.sh/v1beta1": ({"minMember": 3}, {"annotations": {"scheduling.k8s.io/group-name": "g"}}),
    "scheduling.k8s.io/v1beta1": (
        {"schedulingPolicy": {"gang": {"minCount": 3}}},
        {"schedulingGroup": {"podGroupName": "g"}},
    ),
}


@pytest.mark.parametrize("version", POD_GROUPS)
def test_pod_groups_start_with_their_minimum(version):
    spec, mark = POD_GROUPS[version]
    group, key = resource(version, "PodGroup", "g", "default", spec=spec), "PodGroup/default/g"
    two, four = (pods("web", count, owner=None, **mark) for count in (2, 4))
    assert outline(formed(group, two, key=key)) == (0, 0, 0, [INCOMPLETE] * 2)
    assert outline(formed(group, four, key=key)) == (3, 0, 1, [])
    assert outline(formed(four, key=key)) == (4, 0, 0, [])
    assert outline(formed(four, key=key, live=True)) == (0, 0, 0, [INCOMPLETE] * 4)


def conditions(catalog, item):
    status = status_patch(catalog, parse_object(item), 0)
    return {each["type"]: (each["status"], each["reason"]) for each in status["conditions"]}


def test_a_pod_selected_twice_goes_to_the_older_service_and_is_reported_on_both():
    older, newer = service(), service("rival", component("web"), component("db"))
    older["metadata"]["creationTimestamp"] = "2026-01-01T00:00:00Z"
    newer["metadata"]["creationTimestamp"] = "2026-01-02T00:00:00Z"
    catalog = Catalog.of(snapshot(newer, older, pods("web", 2), pods("db", 1)))
    assert [len(each.required) for each in catalog.groups()] == [1, 2]
    assert [conditions(catalog, each)["Valid"] for each in (older, newer)] == [("False", "SelectorOverlap")] * 2


def test_a_new_service_reads_only_the_pods_with_its_label(monkeypatch):
    catalog = Catalog.of(snapshot(*(pods(f"app{i}", 0, 2) for i in range(50)), pods("web", 0, 3)))
    catalog.put(parse_object(service("app0")))
    catalog.put(parse_object(pod("web-0", "n0", app="relabelled")))
    catalog.put(parse_object(pod("app1-0", "n0", app="web")))
    read, part_of = set(), Definition.part_of
    monkeypatch.setattr(Definition, "part_of", lambda self, each: read.add(each.name) or part_of(self, each))
    catalog.put(parse_object(service()))
    assert read == {each.name for each in catalog.get(WEB).bound} == {"web-1", "web-2", "app1-0"}


def test_a_namespace_cannot_claim_a_tier_that_it_is_not_given():
    tiers = [{"name": "Basic", "price": 3}, {"name": "Gold", "price": 9, "namespaces": ["shop-*"]}]
    denied, granted = service(tier="Gold"), service(tier="Gold", namespace="shop-eu")
    catalog = Catalog.of(snapshot(policy(tiers=tiers), denied, granted))
    assert [each.price for each in catalog.groups()] == [3, 9]
    assert conditions(catalog, denied)["Valid"] == ("False", "TierNotGranted")
    assert conditions(catalog, granted)["Valid"] == ("True", "Accepted")


def test_a_status_that_is_current_needs_no_patch():
    catalog = Catalog.of(snapshot(service(), pods("web", 0, 2)))
    status = status_patch(catalog, parse_object(service()), 0)
    assert (status["desired"], status["bound"], status["tier"]) == (2, 2, "Silver")
    assert status_patch(catalog, parse_object(service() | {"status": status}), 60) is None


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (ranged(3, 2), r"ElasticService default/web: spec.components\[0\]: minReplicas exceeds maxReplicas"),
        (service(setPolicy="Some"), "spec.setPolicy"),
        (service(teir="Gold"), "spec.teir"),
        (policy(migration={"interval": "soon"}), "PlacementPolicy default: spec.migration.interval"),
        (resource("scheduling.x-k8s.io/v1alpha1", "PodGroup", "g", spec={"minMember": "3"}), "spec.minMember"),
    ],
)
def test_an_invalid_resource_in_a_dump_is_an_error(item, message):
    with pytest.raises(InputError, match=message):
        Catalog.of(snapshot(item))


def test_a_new_policy_touches_every_service_unless_only_its_migration_differs():
    catalog = Catalog.of(snapshot(service(), policy()))
    assert catalog.put(parse_object(policy(migration={"mode": "Automatic"}))) == set()
    assert catalog.policy.migration.mode == "Automatic"
    assert catalog.put(parse_object(policy(tiers=[{"name": "Gold", "price": 5}]))) == {WEB}


def test_an_invalid_live_policy_keeps_its_tiers_and_moves_nothing():
    broken = policy(tiers=[{"name": "Only", "price": 7}], migration={"mode": "Automatic", "timeZone": "Mars/Tharsis"})
    catalog = Catalog.of(snapshot(broken, service(), service("bad", setPolicy="Some")), scheduler_name="stowplan")
    assert (catalog.get(WEB).price, catalog.policy.migration.mode) == (7, "Disabled")
    assert conditions(catalog, broken) == {"Active": ("False", "Invalid"), "MigrationPaused": ("False", "NotPaused")}


@pytest.mark.parametrize("seed", range(10))
def test_changes_one_at_a_time_agree_with_a_fresh_start_and_name_every_set_they_alter(seed):
    rng = random.Random(seed)
    versions = [service(), BOTH, ranged(2, 3), service("db", tier="Gold"), workload("web", 3), workload("web", 5)]
    versions += [policy(tiers=[{"name": "Gold", "price": 5}]), *pods("db", 2, 1, owner=None), *revision(1, 1, 2)]
    records = [parse_object(item) for item in flatten([*versions, revision(2, 2)])]
    catalog, cluster = Catalog(scheduler_name="default-scheduler"), snapshot()
    keys = [WEB, "ElasticService/default/db"]
    for record in rng.choices(records, k=60):
        before = {key: catalog.get(key) for key in keys}
        if rng.random() < 0.3 and record.key in cluster.table(type(record)):
            cluster.remove(record)
            changed = catalog.remove(record)
        else:
            cluster.add(record)
            changed = catalog.put(record)
        fresh = Catalog.of(cluster, scheduler_name="default-scheduler")
        for key in keys:
            assert catalog.get(key) == fresh.get(key)
            assert key in changed or not catalog.service(key) or catalog.get(key) == before[key]
