import asyncio

import pytest

from stowplan.groups.adoption import AdoptionScope
from stowplan.migration.workloads import NewPod
from stowplan.model.parse import parse_object
from stowplan.scheduling import SchedulerCache
from stowplan.state.movability import Movability
from stowplan.state.surge import can_surge
from stowplan.webhook.mutation import LeaderAnswer, mutation
from tests import builders as b
from tests.migration.scripted import Scripted, deployment, move, policy, replica
from tests.planning.replay import service


def cache_of(*objects, mode="labelled", label="all", namespace="default"):
    cache = SchedulerCache(scheduler_name="stowplan", scheduler_checks=True)
    cache.adoption = AdoptionScope(mode, "stowplan-system")
    for each in b.flatten([b.namespace(namespace, **({"stowplan.dev/adopt": label} if label else {})), objects]):
        cache.put(parse_object(each))
    return cache


def admitted(cache, pod, *, ready=True, expected=False):
    """The pod as the API server would store it."""

    async def ask(_):
        return LeaderAnswer(ready, expected)

    patch = asyncio.run(mutation(cache, pod, ask))
    added = {key: pod["metadata"].get(key, {}) | value for key, value in patch.get("metadata", {}).items()}
    return pod | {"metadata": pod["metadata"] | added, "spec": pod["spec"] | patch.get("spec", {})}


def on(node, pod):
    return parse_object(pod | {"spec": pod["spec"] | {"nodeName": node}, "status": b.pod("a", node)["status"]})


@pytest.mark.parametrize(
    ("mode", "namespace", "label", "new", "replacement"),
    [
        ("none", "shop", "all", False, False),
        ("labelled", "shop", None, False, False),
        ("labelled", "shop", "moves", False, True),
        ("labelled", "shop", "all", True, True),
        ("labelled", "shop", "true", False, False),
        ("moves", "shop", None, False, True),
        ("moves", "shop", "all", True, True),
        ("all", "shop", None, True, True),
        ("all", "shop", "moves", False, True),
        ("all", "shop", "none", False, False),
        ("all", "kube-system", None, False, False),
        ("all", "openshift-dns", None, False, False),
        ("all", "kube-system", "moves", False, True),
        ("all", "stowplan-system", "all", False, False),
    ],
)
def test_pods_move_exactly_where_their_replacements_are_claimed(mode, namespace, label, new, replacement):
    running = b.pod(
        "old", "n1", namespace=namespace, annotations={"cluster-autoscaler.kubernetes.io/safe-to-evict": "true"}
    )
    cache, pod = (
        cache_of(b.node("n1"), running, mode=mode, label=label, namespace=namespace),
        b.pod("a", namespace=namespace),
    )

    def is_claimed(**leader):
        return admitted(cache, pod, **leader)["spec"].get("schedulerName") == "stowplan"

    assert (is_claimed(), is_claimed(expected=True), is_claimed(ready=False)) == (new, replacement, False)
    movability, old = Movability(cache.state, 0), cache.state.pods[f"{namespace}/old"]
    assert (not movability.why_stay(old), not movability.why_stay(old, evicting=True)) == (replacement, new)


def test_a_claimed_pod_stays_once_the_label_is_gone():
    cache = cache_of(b.node("n1"))
    cache.put(pod := on("n1", admitted(cache, b.pod("a", owner="CloneSet"))))
    assert not Movability(cache.state, 0).why_stay(pod)
    cache.put(parse_object(b.namespace("default")))
    assert "default-scheduler" in Movability(cache.state, 0).why_stay(pod).text


def test_a_pod_that_a_later_webhook_gave_to_another_scheduler_stays():
    cache = cache_of(b.node("n1"))
    claimed = admitted(cache, b.pod("a"))
    cache.put(pod := on("n1", claimed | {"spec": claimed["spec"] | {"schedulerName": "volcano"}}))
    assert Movability(cache.state, 0).why_stay(pod)


def test_only_a_pod_that_kube_scheduler_should_have_answered_shows_that_it_is_down():
    answered = b.pod("answered", schedulerName="stowplan")
    answered["status"]["conditions"] = [{"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}]
    grouped = b.pod("grouped", schedulerName="stowplan", schedulingGroup={"podGroupName": "gang"})
    cache = cache_of(answered, grouped, b.pod("ignored", schedulerName="stowplan"), b.pod("foreign"))
    assert [key for key in cache.state.pods if cache.is_unattended(key)] == ["default/ignored"]


def test_a_move_awaits_only_its_own_replacement_and_only_once_it_may_have_begun(monkeypatch):
    objects = b.namespace("default"), b.node("n1"), b.node("n2"), deployment("web", "n1", "n1"), policy()
    cluster, sibling, seen = (
        Scripted(monkeypatch, *objects, adopt="moves"),
        NewPod("default", "ReplicaSet/web-h", ""),
        [],
    )
    cluster.refuse = lambda path: seen.append(cluster.migrator.awaits(sibling)) or 429 if "eviction" in path else None
    cluster.start(move("web-0", "n1", "n2"))
    assert (seen, cluster.migrator.awaits(sibling)) == ([True], False)
    cluster.refuse = lambda path: None
    cluster.run(3)
    others = sibling._replace(namespace="other"), sibling._replace(owner="ReplicaSet/db-h")
    assert [cluster.migrator.awaits(each) for each in (sibling, *others)] == [True, False, False]
    cluster.put(replica("web", "web-2", "n2", ready=False))
    assert not cluster.migrator.awaits(sibling)


@pytest.mark.parametrize("most", [1, 2])
def test_the_stated_constraint_alone_caps_a_domain_over_all_components(most):
    definition = service("web", antiCollocation={"maxPerDomain": most, "topologyKey": b.ZONE})
    definition["spec"]["components"].append({"name": "db", "selector": b.selector("db")})
    nodes = b.node("n1", zone="a"), b.node("n2", zone="a"), b.node("n3", zone="b")
    webhook, autoscaler = cache_of(definition), cache_of(nodes)
    for number in range(most):
        autoscaler.put(on("n3", admitted(webhook, b.pod(f"other-{number}", app="db"))))
    pod = parse_object(admitted(webhook, b.pod("new", app="web")))
    for number in range(most):
        assert not autoscaler.state.why_not(pod, "n2")
        autoscaler.put(on("n1", admitted(webhook, b.pod(f"db-{number}", app="db"))))
    assert autoscaler.state.why_not(pod, "n2")


def test_a_pod_keeps_its_own_constraint_on_the_same_key():
    cache = cache_of(service("web", antiCollocation={}))
    for key, count in ((b.HOSTNAME, 1), (b.ZONE, 2)):
        pod = b.pod("a", app="web", schedulerName="stowplan", topologySpreadConstraints=[own := b.spread("web", key)])
        constraints = admitted(cache, pod)["spec"]["topologySpreadConstraints"]
        assert (constraints[0], len(constraints)) == (own, count)


def test_a_single_replica_with_the_stated_constraint_still_starts_its_replacement_first():
    cache = cache_of(b.node("n1"), service("web", antiCollocation={}), deployment("web", "n1"))
    cache.put(pod := on("n1", admitted(cache, replica("web", "web-0", None))))
    assert pod.constraints.spread
    assert can_surge(cache.state, pod)
