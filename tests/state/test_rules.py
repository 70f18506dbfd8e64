"""Each rule's corners, on clusters small enough to check by eye."""

import pytest

from stowplan.model.parse import parse_pod
from stowplan.rules.pod_anti_affinity import PodAntiAffinityRule
from stowplan.scheduling.backoff import why_not_directly
from stowplan.state.cluster_state import ClusterState
from stowplan.state.reasons import Reasons
from tests import builders as b
from tests.state import volume_cases

ZONED = [b.node("a1", zone="a"), b.node("a2", zone="a"), b.node("b1", zone="b"), b.node("bare")]
WEB_ON_A1 = b.pod("web-0", "a1", app="web")


def open_nodes(pod, *objects, **options):
    state = ClusterState(b.snapshot(objects), **options)
    return " ".join(node for node in state.nodes if state.why_not(parse_pod(pod), node) is None)


def with_port(pod, **port):
    pod["spec"]["containers"][0]["ports"] = [{"containerPort": 80, **port}]
    return pod


def test_only_requested_resources_are_checked_on_an_overfull_node():
    full = [b.node("n"), b.pod("big", "n", 5)]
    assert open_nodes(b.pod("p", cpu=0, memory="1Gi"), full) == "n"
    assert open_nodes(b.pod("p", cpu="1m"), full) == ""


def test_terminating_pods_hold_room_and_finished_pods_do_not():
    pods = [b.pod("going", "n1", 4, terminating=True), b.pod("done", "n2", 4, phase="Failed")]
    assert open_nodes(b.pod("p"), b.node("n1"), b.node("n2"), pods) == "n2"


def test_the_state_knows_a_nodes_terminating_pods_as_they_come_and_go():
    state = ClusterState(b.snapshot(b.node("n"), b.pod("staying", "n"), b.pod("going", "n")))
    assert state.terminating_on("n") == []
    state.add(going := parse_pod(b.pod("going", "n", terminating=True)))
    assert state.terminating_on("n") == [going]
    state.remove(going)
    assert state.terminating_on("n") == []


def test_a_cordon_can_be_tolerated_but_an_unready_node_takes_nothing():
    nodes = [b.node("cordoned", unschedulable=True), b.node("down", ready=False), b.node("lost", ready="Unknown")]
    assert open_nodes(b.pod("p"), nodes) == ""
    assert open_nodes(b.pod("p", tolerations=[{"operator": "Exists"}]), nodes) == "cordoned"


@pytest.mark.parametrize("terms", [[], [{}]])
def test_empty_node_affinity_matches_no_node(terms):
    assert open_nodes(b.pod("p", affinity={"nodeAffinity": {b.REQUIRED: {"nodeSelectorTerms": terms}}}), ZONED) == ""


def test_a_pod_needs_its_operating_system():
    nodes = [b.node(system, labels={"kubernetes.io/os": system}) for system in ("linux", "windows")]
    assert open_nodes(b.pod("p", os={"name": "windows"}), nodes) == "windows"


def test_the_host_network_turns_container_ports_into_host_ports():
    taken = [b.node("n"), with_port(b.pod("old", "n", hostNetwork=True))]
    assert open_nodes(with_port(b.pod("p")), taken) == "n"
    assert open_nodes(with_port(b.pod("p"), hostPort=80, protocol="UDP"), taken) == "n"
    assert open_nodes(with_port(b.pod("p"), hostPort=80, hostIP="127.0.0.1"), taken) == ""


def test_the_first_pod_of_a_self_affine_group_starts_in_any_domain():
    pod = b.pod("p", app="web", affinity=b.near("web", b.ZONE))
    assert open_nodes(pod, ZONED) == "a1 a2 b1"
    assert open_nodes(pod, ZONED, WEB_ON_A1) == "a1 a2"
    assert open_nodes(b.pod("p", app="db", affinity=b.near("web", b.ZONE)), ZONED) == ""


def test_anti_affinity_holds_in_both_directions_and_within_its_namespaces():
    avoiding = b.away_from("web", b.ZONE)
    assert open_nodes(b.pod("p", affinity=avoiding), ZONED, WEB_ON_A1) == "b1 bare"
    assert open_nodes(b.pod("p", app="web"), ZONED, b.pod("old", "a1", affinity=avoiding)) == "b1 bare"
    assert open_nodes(b.pod("p", namespace="other", affinity=avoiding), ZONED, WEB_ON_A1) == "a1 a2 b1 bare"


def test_barred_domains_come_from_both_directions():
    state = ClusterState(b.snapshot(ZONED, WEB_ON_A1, b.pod("old", "b1", affinity=b.away_from("db", b.ZONE))))
    pod = parse_pod(b.pod("p", app="db", affinity=b.away_from("web", b.ZONE)))
    assert state.rule(PodAntiAffinityRule).barred_domains(pod) == {(b.ZONE, "a"), (b.ZONE, "b")}


def test_a_namespace_with_unknown_labels_is_assumed_to_be_in_the_way():
    gold = {"namespaceSelector": {"matchLabels": {"tier": "gold"}}}
    away, near = b.pod("p", affinity=b.away_from("web", **gold)), b.pod("p", affinity=b.near("web", **gold))
    assert (open_nodes(away, ZONED, WEB_ON_A1), open_nodes(near, ZONED, WEB_ON_A1)) == ("a2 b1 bare", "")
    assert open_nodes(away, ZONED, WEB_ON_A1, b.namespace("default")) == "a1 a2 b1 bare"
    assert open_nodes(near, ZONED, WEB_ON_A1, b.namespace("default", tier="gold")) == "a1"


def test_spread_counts_a_cordoned_zone_but_no_terminating_pod():
    pod = b.pod("p", app="web", topologySpreadConstraints=[b.spread("web")])
    assert open_nodes(pod, ZONED, WEB_ON_A1) == "b1"
    assert open_nodes(pod, ZONED, b.pod("old", "a1", app="web", terminating=True)) == "a1 a2 b1"
    assert open_nodes(pod, ZONED[:2], b.node("b1", zone="b", unschedulable=True), WEB_ON_A1) == ""


def test_spread_shows_its_eligible_domains_with_their_counts():
    state = ClusterState(b.snapshot(ZONED, WEB_ON_A1, b.node("c1", zone="c")))
    pod = parse_pod(b.pod("p", affinity=b.on_nodes(b.ZONE, "NotIn", "c"), topologySpreadConstraints=[b.spread("web")]))
    assert state.node_index.domains(pod.constraints.spread[0].scope, b.ZONE) == {"a", "b"}
    assert state.node_index.passing(pod.constraints.spread[0].scope) == {"a1", "a2", "b1"}


def test_an_old_zone_label_on_a_volume_meets_the_new_one_on_nodes():
    volume = b.pv("v", labels={"failure-domain.beta.kubernetes.io/zone": "b__c"})
    assert open_nodes(b.pod("p", claims=["c"]), ZONED, volume, b.pvc("c", "v")) == "b1 bare"


def test_a_shared_volume_counts_once_towards_the_attach_limit():
    storage = [b.csi_node("n", 1), b.pv("v1"), b.pv("v2"), b.pvc("c1", "v1"), b.pvc("c2", "v2")]
    cluster = [b.node("n"), b.pod("old", "n", claims=["c1"]), storage]
    assert [open_nodes(b.pod("p", claims=[claim]), cluster) for claim in ("c1", "c2")] == ["n", ""]


def test_a_built_in_disk_counts_towards_the_limit_that_an_old_node_states():
    volume = b.pv("v", driver=None, awsElasticBlockStore={"volumeID": "vol-1"})
    nodes = [b.node(f"n{limit}", resources={"attachable-volumes-aws-ebs": limit}) for limit in (1, 2)]
    storage = [volume, b.pv("w", driver="ebs.csi.aws.com"), b.pvc("c", "v"), b.pvc("d", "w")]
    assert open_nodes(b.pod("p", claims=["c", "d"]), nodes, storage) == "n2"


@pytest.mark.parametrize(
    ("pod", "nodes"), volume_cases.CASES, ids=[pod["metadata"]["name"] for pod, _ in volume_cases.CASES]
)
def test_the_corners_of_volumes(pod, nodes):
    assert open_nodes(pod, volume_cases.CLUSTER, scheduler_checks=True) == nodes


def test_an_ephemeral_claim_serves_only_the_pod_that_it_was_made_for():
    pod, claim = b.pod("p", volumes=[volume_cases.EPHEMERAL]), b.pvc("p-data", "v")
    claim["metadata"]["ownerReferences"] = [{"kind": "Pod", "name": "p", "uid": "first", "controller": True}]
    for uid, nodes in {"first": "n", "second": ""}.items():
        pod["metadata"]["uid"] = uid
        assert open_nodes(pod, b.node("n"), b.pv("v"), claim) == nodes


def test_a_claim_that_waits_for_its_pod_follows_its_class():
    pod, claim = b.pod("p", claims=["c"]), b.pvc("c", storageClassName="s")
    topologies = [{"matchLabelExpressions": [{"key": b.ZONE, "values": ["a"]}]}]
    selected = b.pvc("c", storageClassName="s", annotations={"volume.kubernetes.io/selected-node": "b1"})
    assert open_nodes(pod, ZONED, claim, b.storage_class("s", allowedTopologies=topologies)) == "a1 a2"
    assert open_nodes(pod, ZONED, claim, b.storage_class("s", mode="Immediate")) == ""
    assert open_nodes(pod, ZONED, claim) == ""
    assert open_nodes(pod, ZONED, selected, b.storage_class("s")) == "b1"
    assert open_nodes(pod, ZONED, claim, b.storage_class("s"), b.pod("first", "a2", claims=["c"])) == "a2"


def test_one_free_volume_serves_one_claim():
    volumes = [b.pv("fits", zone="a", storageClassName="s"), b.pv("small", zone="b", size="1Mi", storageClassName="s")]
    claims = [b.pvc(name, storageClassName="s") for name in "cd"]
    cluster = [ZONED, volumes, claims, b.storage_class("s", "kubernetes.io/no-provisioner")]
    assert open_nodes(b.pod("p", claims=["c"]), cluster) == "a1 a2"
    assert open_nodes(b.pod("p", claims=["c", "d"]), cluster) == ""
    assert open_nodes(b.pod("p", claims=["c"]), cluster, b.pod("first", "a1", claims=["d"])) == ""


@pytest.mark.parametrize(
    "spec",
    [{"resourceClaims": [{"name": "gpu"}]}, {"volumes": [{"name": "v", "gcePersistentDisk": {"pdName": "disk"}}]}],
)
def test_what_we_do_not_model_is_left_to_the_scheduler_or_refused(spec):
    assert open_nodes(b.pod("p", **spec), b.node("n")) == ""
    assert open_nodes(b.pod("p", **spec), b.node("n"), scheduler_checks=True) == "n"
    assert why_not_directly(ClusterState(scheduler_checks=True), parse_pod(b.pod("p", **spec))).rule == "unmodelled"


def test_only_the_scheduler_binds_a_pod_with_an_unbound_claim():
    state = ClusterState(b.snapshot(b.pvc("new", storageClassName="s"), b.pvc("old", "v")))
    assert why_not_directly(state, parse_pod(b.pod("p", claims=["old"]))) is None
    assert why_not_directly(state, parse_pod(b.pod("p", claims=["old", "new"]))).subject == "default/new"


@pytest.mark.parametrize(
    ("pod", "words"),
    [
        (b.pod("p", cpu=5), "not enough cpu (2 nodes); the taint gpu is not tolerated (1 node)"),
        (b.pod("p", nodeSelector={"disk": "ssd"}), "the node does not match the node selector disk=ssd (3 nodes)"),
        (b.pod("p", schedulingGates=[{"name": "queue"}]), "it waits for the scheduling gate queue"),
        (b.pod("p", claims=["data"]), "its claim default/data is not known"),
    ],
)
def test_a_refusal_is_explained_in_one_line(pod, words):
    state = ClusterState(b.snapshot(b.node("n1"), b.node("n2"), b.node("n3", taints=[b.taint("gpu")])))
    assert Reasons(state).summary(parse_pod(pod)) == words


@pytest.mark.parametrize(
    ("spec", "best"),
    [
        ({"affinity": {"podAffinity": {b.PREFERRED: [{"weight": 1, "podAffinityTerm": b.term("web")}]}}}, ["a1"]),
        (
            {"affinity": {"podAntiAffinity": {b.PREFERRED: [{"weight": 1, "podAffinityTerm": b.term("web", b.ZONE)}]}}},
            ["b1", "bare"],
        ),
        ({"topologySpreadConstraints": [b.spread("web", whenUnsatisfiable="ScheduleAnyway")]}, ["b1"]),
        (
            {
                "affinity": {
                    "nodeAffinity": {
                        b.PREFERRED: [
                            {"weight": 1, "preference": b.node_selector(b.ZONE, "In", "a")["nodeSelectorTerms"][0]}
                        ]
                    }
                }
            },
            ["a1", "a2"],
        ),
    ],
)
def test_soft_constraints_rank_nodes_and_refuse_none(spec, best):
    avoided = b.node("avoided", zone="b", taints=[b.taint("spot", effect="PreferNoSchedule")])
    state, pod = ClusterState(b.snapshot(ZONED, avoided, WEB_ON_A1)), parse_pod(b.pod("p", **spec))
    scores = {node: state.preference(pod, node) for node in state.nodes}
    assert [node for node, score in scores.items() if score == max(scores.values())] == best
    assert not any(state.why_not(pod, node) for node in state.nodes)
