"""Our rules and the real kube-scheduler's, asked the same questions about random clusters."""

import json
import random
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from stowplan.kube.live import read_cluster
from stowplan.state.cluster_state import ClusterState
from stowplan_optimizer.errors import InputError
from tests import builders as b
from tests.e2e.harness.client import ALL_NAMESPACES, condition
from tests.e2e.harness.processes import eventually
from tests.state import random_clusters, volume_cases

SCHEDULER = "witnessed"
PROBES = 120
WAITING_CLAIMS = ["provisioned", "existing", "existing-too"]


@contextmanager
def witness():
    """An extender that notes which nodes passed the scheduler's own filters, and then refuses them all."""
    offered = {}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            offered[request["Pod"]["metadata"]["name"]] = set(request["NodeNames"])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"NodeNames": []}')

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", offered
        finally:
            server.shutdown()


def unbound_storage(rng):
    topologies = [{"matchLabelExpressions": [{"key": b.ZONE, "values": rng.sample(random_clusters.ZONES, 2)}]}]
    yield b.storage_class("provisioned", allowedTopologies=topologies)
    yield b.storage_class("existing", "kubernetes.io/no-provisioner")
    for index in range(3):
        yield b.pv(
            f"spare-{index}",
            zone=rng.choice(random_clusters.ZONES),
            driver=None,
            storageClassName="existing",
            local={"path": "/data"},
        )
    for space in random_clusters.NAMESPACES:
        for name in WAITING_CLAIMS:
            yield b.pvc(name, namespace=space, storageClassName=name.removesuffix("-too"))


def probe(rng, name):
    pod = random_clusters.pod(rng, name)
    if rng.random() < 0.15:
        claims = b.pod(name, claims=rng.sample(WAITING_CLAIMS, rng.randint(1, 2)))
        pod["spec"]["volumes"] = claims["spec"]["volumes"]
    for field in rng.sample(["affinity", "topologySpreadConstraints", "volumes", "nodeSelector", "initContainers"], 2):
        pod["spec"].pop(field, None)  # with fewer rules at once, each decides alone more often
    pod["spec"]["schedulerName"] = SCHEDULER
    return pod


def create(cluster, objects):
    """Each cluster gets namespaces of its own, named after the test's."""
    text = json.dumps(objects)
    for space in random_clusters.NAMESPACES:
        text = text.replace(f'"{space}"', f'"{cluster.namespace}-{space}"')
    base = cluster.namespace
    for item in json.loads(text):
        meta = item["metadata"]
        terminating = meta.pop("deletionTimestamp", None)
        if item["kind"] == "Namespace":
            cluster.patch("Namespace", cluster.new_namespace(meta["name"]), {"metadata": {"labels": meta["labels"]}})
            continue
        cluster.create(
            item | {"metadata": meta | ({"annotations": {"test.stowplan.dev/stop-delay": "1h"}} if terminating else {})}
        )
        if terminating:
            cluster.delete("Pod", meta["name"], meta["namespace"])
    cluster.namespace = base


def settled(cluster):
    claims = cluster.list("PersistentVolumeClaim", namespace=ALL_NAMESPACES)
    volumes = cluster.list("PersistentVolume")
    return all(each["status"]["phase"] == "Bound" for each in claims if each["spec"].get("volumeName")) and all(
        each["status"]["phase"] != "Pending" for each in volumes
    )


def all_tried(cluster):
    pods = cluster.list("Pod", namespace=ALL_NAMESPACES)
    tried = [condition(pod, "PodScheduled") for pod in pods if pod["spec"]["schedulerName"] == SCHEDULER]
    return all(each.get("reason") == "Unschedulable" for each in tried)


def nodes_that_kube_scheduler_finds(cluster):
    """By the name of each pod that has any."""
    eventually(lambda: settled(cluster))
    with witness() as (url, offered):
        config = {
            "apiVersion": "kubescheduler.config.k8s.io/v1",
            "kind": "KubeSchedulerConfiguration",
            "clientConnection": {"kubeconfig": str(cluster.kubeconfig), "qps": 5000, "burst": 5000},
            "leaderElection": {"leaderElect": False},
            "profiles": [{"schedulerName": SCHEDULER}],
            "extenders": [{"urlPrefix": url, "filterVerb": "filter", "nodeCacheCapable": True}],
        }
        cluster.start_scheduler(config, [])
        eventually(lambda: all_tried(cluster))
    return offered


def test_the_corners_of_volumes_are_kube_schedulers(cluster):
    probes = [pod | {"spec": pod["spec"] | {"schedulerName": SCHEDULER}} for pod, _ in volume_cases.CASES]
    text = json.dumps([*volume_cases.CLUSTER, *probes]).replace('"default"', f'"{cluster.namespace}"')
    cluster.create(*json.loads(text))
    expected = {pod["metadata"]["name"]: set(nodes.split()) for pod, nodes in volume_cases.CASES if nodes}
    if cluster.minor_version < 34:  # VolumeAttributesClass is off, so the API server drops the field.
        expected["fast"] = expected["plain"] = expected["fast"] | expected["plain"]
    assert nodes_that_kube_scheduler_finds(cluster) == expected


@pytest.mark.parametrize("seed", range(3))
def test_we_find_the_same_nodes_as_kube_scheduler(cluster, seed):
    rng = random.Random(seed)
    probes = [probe(rng, f"probe-{index}") for index in range(PROBES)]
    create(cluster, [*random_clusters.cluster(rng, nodes=8, pods=10), *unbound_storage(rng), *probes])
    offered = nodes_that_kube_scheduler_finds(cluster)
    state, verdicts = ClusterState(read_cluster(cluster.kubeconfig)), Counter()
    for pod in [pod for pod in state.pods.values() if pod.pending]:
        refusals = {node: state.why_not(pod, node) for node in state.nodes}
        assert {node for node, refusal in refusals.items() if not refusal} == offered.get(pod.name, set()), (
            pod,
            refusals,
        )
        verdicts.update(refusal and refusal.rule for refusal in refusals.values())
    assert verdicts.total() == PROBES * 8
    assert verdicts[None] > 20
    assert len(verdicts) > 7


def test_reading_a_cluster_needs_only_leave_to_list_nodes_pods_and_budgets(control_plane):
    def grant(name, group, *resources):
        rules = [{"apiGroups": [group], "resources": resources, "verbs": ["list"]}]
        role = b.resource("rbac.authorization.k8s.io/v1", "ClusterRole", name, rules=rules)
        control_plane.kubectl("create", "--filename=-", stdin=json.dumps(role))
        control_plane.kubectl(
            "create", "clusterrolebinding", name, f"--clusterrole={name}", f"--serviceaccount={space}:reader"
        )

    def read():
        try:
            return read_cluster(kubeconfig)
        except InputError as error:
            return str(error)

    space = control_plane.new_namespace()
    control_plane.kubectl("create", "serviceaccount", "reader")
    kubeconfig = control_plane.write_kubeconfig("reader", control_plane.kubectl("create", "token", "reader").strip())
    try:
        control_plane.create(b.node("n1"), b.pod("a", "n1", namespace=space, owner=None))
        grant("read-pods", "", "nodes", "pods")
        eventually(lambda: "cannot list poddisruptionbudgets: 403" in read())
        grant("read-budgets", "policy", "poddisruptionbudgets")
        eventually(lambda: not isinstance(read(), str))
        snapshot = read()
    finally:
        control_plane.wipe()
        events = control_plane.audit_events()
        control_plane.forget_audit_events(len(events))
    assert (list(snapshot.nodes), list(snapshot.pods)) == (["n1"], [f"{space}/a"])
    assert "Not allowed to list persistentvolumes" in snapshot.notes[0]
    assert {each["verb"] for each in events if each["user"]["username"].endswith(":reader")} == {"list"}
