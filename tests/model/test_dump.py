import copy
import gzip
import io
import json
import random
import subprocess
import sys

import pytest
import yaml
from kubernetes import client

from stowplan.model.dump import read_dump
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan.state.reasons import Reasons
from stowplan_optimizer.errors import InputError
from tests import builders as b
from tests.state import random_clusters

NODES = [b.node("n1", price=0.5), b.node("n2", labels={"spot": "true", "rack": "07"})]
PODS = [b.pod("a", "n1", "250m", "1Gi", app="web"), b.pod("b", terminating=True)]
JSON = json.dumps(b.dump(NODES, PODS), indent=4)
YAML = yaml.safe_dump(b.dump(NODES, PODS))


def typed_list(kind, items):
    bare = [{key: value for key, value in item.items() if key not in ("kind", "apiVersion")} for item in items]
    return {"kind": f"{kind}List", "apiVersion": "v1", "items": bare}


def without_kinds(items):
    return typed_list("", items)["items"]


def cluster_info(write):
    title = "logs for container c of pod d/a ===="
    logs = f'==== START {title}\n{{"kind": "Pod"\n\xff==== END {title}\n'
    events = typed_list("Event", [b.resource("v1", "Event", "e")])
    parts = [write(typed_list("Node", NODES)), write(events), logs, write(typed_list("Pod", PODS)), logs]
    return "\n".join([*parts, "Cluster info dumped to standard output\n"]).encode("latin-1")


FORMS = {
    "json": JSON.encode(),
    "yaml": YAML.encode(),
    "json array": json.dumps(NODES + PODS).encode(),
    "json lines": "\n".join(map(json.dumps, NODES + PODS)).encode(),
    "json with no gaps": "".join(map(json.dumps, NODES + PODS)).encode(),
    "yaml stream": ("# saved today\n---\n" + yaml.safe_dump_all([*NODES, None, *PODS])).encode(),
    "joined yaml": (yaml.safe_dump(b.dump(NODES)) + yaml.safe_dump(b.dump(PODS))).encode(),
    "json, then yaml": (json.dumps(b.dump(NODES)) + "\n---\n" + yaml.safe_dump(b.dump(PODS))).encode(),
    "lists in a list": json.dumps(b.dump(typed_list("Node", NODES), typed_list("Pod", PODS))).encode(),
    "no kinds": json.dumps(without_kinds(NODES + PODS)).encode(),
    "client-go lists": "".join(
        json.dumps({"metadata": {}, "items": without_kinds(each)}) for each in (NODES, PODS)
    ).encode(),
    "gzip": gzip.compress(JSON.encode()),
    "byte-order mark": YAML.encode("utf-8-sig"),
    "powershell": JSON.replace("\n", "\r\n").encode("utf-16"),
    "gzipped powershell yaml": gzip.compress(YAML.replace("\n", "\r\n").encode("utf-16")),
    "utf-16 with no mark": JSON.encode("utf-16-be"),
    "legacy code page": ("# café\n" + YAML).encode("cp1252"),
    "standard error too": ("Warning: v1 is deprecated\nW0101 10:00:00.1 slow\n" + JSON).encode(),
    "cluster-info": cluster_info(json.dumps),
    "cluster-info yaml": cluster_info(yaml.safe_dump),
}


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "dump").write_bytes(data if isinstance(data, bytes) else json.dumps(data).encode())
        return read_dump([tmp_path / "dump"])

    return read


def assert_is_the_cluster(snapshot):
    assert list(snapshot.records()) == list(b.snapshot(NODES, PODS).records())


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    assert_is_the_cluster(read(FORMS[form]))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert_is_the_cluster(read_dump(["-"]))


def test_a_folder_is_searched_and_its_other_files_are_left(tmp_path):
    files = {
        "nodes.JSON.gz": gzip.compress(json.dumps(b.dump(NODES)).encode()),
        "pods/a.yaml": yaml.safe_dump(PODS[0]).encode(),
        "pods/b.txt": json.dumps(PODS[1]).encode(),
        "pods/a/logs.txt": b'{"kind": "log line"',
        "pods/._a.yaml": b"\0\5\x16\7",
        "README.md": b"{",
        "notes.txt": b"to do: {",
        "program": bytes(100),
        "version.json": b'{"major": "1"}',
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    (tmp_path / "pods" / "loop").symlink_to(tmp_path)
    snapshot = read_dump([tmp_path])
    assert_is_the_cluster(snapshot)
    assert snapshot.notes == [
        f"Skipped {tmp_path / 'version.json'} (kind: is missing, so this is not a Kubernetes object)."
    ]


def workload(kind, **spec):
    found = b.workload("w") | {"kind": kind}
    return found | {"spec": found["spec"] | spec}


@pytest.mark.parametrize(
    "item",
    [
        b.pdb("web", minAvailable=1),
        b.pdb("web", maxUnavailable=1),
        b.pv("v", zone="a"),
        b.pvc("c", "v"),
        b.storage_class("s"),
        b.csi_node("n1", 1),
        workload("Deployment", strategy={"type": "Recreate"}),
        workload("ReplicaSet"),
        workload("StatefulSet", serviceName="w", updateStrategy={}),
        workload("DaemonSet", updateStrategy={}),
        workload("Job", backoffLimit=6),
        b.resource("v1", "Namespace", "shop", spec={"finalizers": ["kubernetes"]}),
        b.resource("scheduling.k8s.io/v1", "PriorityClass", "high", value=7, preemptionPolicy="Never"),
    ],
    ids=lambda item: item["kind"],
)
def test_an_object_with_no_kind_is_recognised_by_its_fields(read, item):
    expected = list(read([*NODES, item]).records())
    assert len(expected) == 3
    assert list(read(without_kinds([*NODES, item])).records()) == expected


@pytest.mark.parametrize(
    "spec",
    [{"ports": [], "selector": {}}, {"nodeName": "n1", "attacher": "csi"}, {"replicas": 1, "template": {"spec": {}}}],
)
def test_other_objects_with_no_kind_are_skipped_with_a_note(read, spec):
    snapshot = read([*NODES, *PODS, {"metadata": {"name": "x"}, "spec": spec}])
    assert_is_the_cluster(snapshot)
    assert "Skipped 1 object with no kind" in snapshot.notes[0]


@pytest.mark.parametrize(
    ("name", "text", "stops"),
    [
        ("events.json", '{"items": [{"reason": "Pulled"}]}', False),
        ("metrics.json", '{"items": 3}', False),
        ("pods-errors.json", '["timed out"]', False),
        ("engines.yaml", "kind: Engine\nowner: {kind: Node}\nip: ***HIDDEN***", False),
        ("routes.yaml", 'error: the server doesn\'t have a resource type "routes"', False),
        ("secrets.json", '{"kind": "Status", "message": "secrets is forbidden"}', False),
        ("shop.json", "Error from server (Forbidden): pods is forbidden: User cannot list", True),
        ("shop.json", "Unable to connect to the server: EOF", True),
        ("shop.json", '{"kind": "PodList", "items": [', True),
        ("shop.yaml", "spec:\n  containers: ***HIDDEN***", True),
        ("pods/shop.json", '{"metadata": {', True),
    ],
)
def test_a_bad_file_stops_a_support_bundle_only_if_it_may_hide_what_a_plan_needs(tmp_path, name, text, stops):
    (tmp_path / "pods").mkdir()
    (tmp_path / "all.json").write_text(JSON)
    (tmp_path / name).write_text(text)
    if stops:
        with pytest.raises(InputError, match=name):
            read_dump([tmp_path])
    else:
        assert_is_the_cluster(snapshot := read_dump([tmp_path]))
        assert name in snapshot.notes[0]


@pytest.mark.parametrize(
    "save", [lambda pods: json.dumps(pods.to_dict()), lambda pods: yaml.safe_dump(pods.to_dict()["items"]), str]
)
def test_the_python_clients_snake_case_is_refused_and_the_advice_works(read, save):
    spec = client.V1PodSpec(containers=[client.V1Container(name="c")], node_name="n1")
    pods = client.V1PodList(kind="PodList", items=[client.V1Pod(metadata=client.V1ObjectMeta(name="a"), spec=spec)])
    with pytest.raises(InputError, match=r"snake_case.*sanitize_for_serialization"):
        read(save(pods).encode())
    assert read([*NODES, client.ApiClient().sanitize_for_serialization(pods)]).pods["default/a"].node_name == "n1"


def test_a_label_in_snake_case_is_only_a_label(read):
    assert read([b.node("n", labels={"node_name": "n", "api_version": "1"})]).nodes["n"].labels["node_name"] == "n"


@pytest.mark.parametrize("around", ["{}\n", "E0101 10:00:00.1 memcache.go:265] no\n{}\r\n", "JSON\n{}", "YAML{}\n"])
@pytest.mark.parametrize(
    "error",
    [
        "error: You must be logged in to the server (Unauthorized)",
        "Error from server (Forbidden): poddisruptionbudgets.policy is forbidden",
        "The connection to the server localhost:8080 was refused - did you specify the right host or port?",
        "bash: kubectl: command not found",
    ],
)
def test_a_captured_error_of_kubectl_is_named(read, around, error):
    with pytest.raises(InputError) as caught:
        read(around.format(error).replace("JSON", JSON).replace("YAML", YAML).encode())
    assert str(caught.value).endswith(f"holds an error from kubectl: {error}")


def test_a_bad_item_in_a_folder_is_an_error_since_skipping_it_could_hide_pods(tmp_path):
    (tmp_path / "all.json").write_text(json.dumps(b.dump(NODES, {}, PODS)))
    with pytest.raises(InputError, match=r"all.json: items\[2\].kind: is missing"):
        read_dump([tmp_path])


def test_of_two_versions_of_an_object_the_newer_counts(read):
    versions = [b.pod("a", node) for node in ("n1", "n2")]
    for pod, version in zip(versions, ("10", "9"), strict=True):
        pod["metadata"]["resourceVersion"] = version
    assert read(b.dump(NODES, versions)).pods["default/a"].node_name == "n1"


def test_a_priority_class_gives_a_hand_written_pod_its_priority(read):
    high = b.resource("scheduling.k8s.io/v1", "PriorityClass", "high", value=7, preemptionPolicy="Never")
    pod = read(b.dump(NODES, b.pod("a", priorityClassName="high"), high)).pods["default/a"]
    assert (pod.priority, pod.preemption_policy) == (7, "Never")


@pytest.mark.parametrize(
    ("data", "note"),
    [
        (b.dump(NODES), "holds no pods"),
        (b.dump(NODES, b.pod("a", "gone")), "lacks the node of 1 pod, such as gone"),
        (b.dump(NODES, PODS, b.pv("v")), "Add csinodes"),
        (b.dump(NODES, PODS) | {"metadata": {"continue": "token"}}, "one page of a longer list"),
        (JSON.encode() + b"\n==== START logs for container c of pod d/a ====\nhello", "ends in the middle"),
    ],
)
def test_a_note_says_what_the_dump_lacks(read, data, note):
    assert note in read(data).notes[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b.dump(PODS), "holds no nodes"),
        (b.dump(NODES, b.pod("a", cpu="1 core")), "Pod default/a: spec.containers[0].resources.requests.cpu: '1 core'"),
        (b.dump(NODES, {"kind": "Pod", "metadata": {}}), "items[2]: a Pod with no name: metadata.name: is missing"),
        ({"kind": "List", "items": 3}, "items: expected array, got int"),
        ({"kind": "Status", "message": "pods is forbidden"}, "holds an error from the API server: pods is forbidden"),
        (
            b"NAME   STATUS   ROLES\nn1     Ready    <none>\n",
            "is not Kubernetes objects in JSON or YAML; save them with `kubectl get",
        ),
        (JSON[:500].encode(), "the file is cut short"),
    ],
)
def test_bad_input_gets_one_line_that_starts_with_the_file(read, tmp_path, data, message):
    with pytest.raises(InputError) as caught:
        read(data)
    assert str(caught.value).startswith(f"{tmp_path / 'dump'}: ")
    assert message in str(caught.value)


def places(value):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield value, key
        yield from places(inner)


def result_or_refusal(read, data):
    """Whatever is accepted must also be safe to ask about."""
    try:
        state = ClusterState(read(data))
    except InputError as error:
        return "\n" not in str(error) and "refused"
    for pod in list(state.pods.values()):
        assert Reasons(state).summary(pod)
        assert all(map(str, Movability(state, 0).pins(pod)))
        assert state.eligible_nodes(pod) <= state.nodes.keys()
    return "read"


def test_any_value_in_any_field_gives_a_result_or_a_refusal(read):
    odd = [None, True, 0, -1, 2**70, 1.5, "", "x", "1e400", "0001-01-01T00:00:00Z", [], [None], ["x"], {}, {"x": {}}]
    rng, outcomes = random.Random(0), set()
    for _ in range(600):
        items = [random_clusters.node(rng, "n"), random_clusters.pod(rng, "p", "n"), random_clusters.pod(rng, "q")]
        others = [
            b.pdb("web", namespace="red", minAvailable="5%"),
            b.workload("w"),
            b.csi_node("n", 1),
            b.pv("v", zone="a"),
        ]
        others += [
            b.pvc("zonal", "v", namespace="red"),
            b.storage_class("s"),
            b.resource("batch/v1", "CronJob", "c", spec={}),
        ]
        dump = b.dump(items, rng.sample(others, 3))
        parent, key = rng.choice(list(places(dump)))
        parent[key] = copy.deepcopy(rng.choice(odd))
        outcomes.add(result_or_refusal(read, dump))
    assert outcomes == {"read", "refused"}


def test_any_damage_to_the_bytes_gives_a_result_or_a_refusal(read):
    rng, outcomes = random.Random(0), set()
    for _ in range(600):
        data = bytearray(rng.choice(list(FORMS.values())))
        start = rng.randrange(len(data))
        data[start : start + rng.choice([0, 1, 1, 30, 10**6])] = rng.choices(
            b'\0\xff\n"\\{}[]:,-&*!%? ', k=rng.randrange(3)
        )
        outcomes.add(result_or_refusal(read, bytes(data)))
    assert outcomes == {"read", "refused"}


def test_reading_a_dump_imports_nothing_slow():
    code = "import sys, stowplan.model.dump; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"kubernetes", "numba", "aiohttp", "ortools", "yaml"} & set(modules)
