"""The operator learns what pods use from each source, and the patches of `--rightsize` suit the real kubectl.

The test cluster has no kubelets to measure, so CRDs serve the PodMetrics and VPAs that the test writes.
"""

import json
from collections import Counter

import pytest
import yaml
from click.testing import CliRunner

from stowplan.cli import main
from tests import builders as b
from tests.e2e.harness import objects
from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.definitions import wait_until_established
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import plans_in
from tests.e2e.prometheus_history import NOW, serving
from tests.measured import container, pod_metrics, vpa

NAMESPACE = "use"
APPS = ("history", "advised", "read")


def definition(group, version, kind, plural):
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    spec = {"group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural}}
    spec["versions"] = [{"name": version, "served": True, "storage": True, "schema": schema}]
    approval = {"api-approved.kubernetes.io": "unapproved, for tests"}
    return b.resource(
        "apiextensions.k8s.io/v1", "CustomResourceDefinition", f"{plural}.{group}", None, None, approval, spec=spec
    )


def apply(cluster, *items):
    cluster.kubectl("create", "-f", "-", stdin=json.dumps(b.dump(items)))


@pytest.fixture(scope="module")
def sources(control_plane):
    kinds = [
        definition("metrics.k8s.io", "v1beta1", "PodMetrics", "pods"),
        definition("autoscaling.k8s.io", "v1", "VerticalPodAutoscaler", "verticalpodautoscalers"),
    ]
    names = [f"crd/{each['metadata']['name']}" for each in kinds]
    apply(control_plane, kinds)
    wait_until_established(control_plane)
    yield
    control_plane.kubectl("delete", *names)


def deployment(app, replicas, **requests):
    return objects.deployment(app, replicas, containers=[container("app", requests)])


def test_pods_that_ask_for_little_and_use_much_are_not_packed_together(cluster, release, sources, tmp_path):
    cluster.new_namespace(NAMESPACE)
    nodes = [objects.node(f"n{number}", unschedulable=True) for number in range(7)]
    cluster.create(objects.policy(migration={"mode": "Automatic", "interval": "1s"}), *nodes)
    cluster.create(*(deployment(app, 2, cpu="100m") for app in (*APPS, "idle")))
    eventually(lambda: len(cluster.placement()) == 8)
    read = cluster.list("Pod", "app=read")[0]
    apply(cluster, vpa("advised", 3, "1Gi", namespace=NAMESPACE), pod_metrics(read, "3000000000n"))
    labels = f'namespace="{NAMESPACE}",pod="history-77d8f889b7-8dsgw",container="app"'
    lines = [f"container_cpu_usage_seconds_total{{{labels}}} {3 * at} {at}\n" for at in range(NOW - 3600, NOW, 60)]
    with serving(tmp_path, lines) as (url, authority):
        release.install(binding="direct")
        operator = release.start_operator(f"--prometheus-url={url}", f"--prometheus-ca-file={authority}")
        eventually(
            lambda: all(
                f'"{name}": 2' in operator.log() for name in ("Prometheus", "VerticalPodAutoscaler", "PodMetrics")
            )
        )
        for each in nodes:
            cluster.patch("Node", each["metadata"]["name"], {"spec": {"unschedulable": False}})
        placement = eventually(lambda: all((found := cluster.placement()).values()) and found)
    busy = Counter(node for name, node in placement.items() if name.startswith(APPS))
    assert set(busy.values()) == {1}
    assert set(placement.values()) == set(busy)


def test_a_deferred_resize_gets_a_room_plan(cluster, stowplan):
    nodes = [objects.node("full"), objects.node("spare")]
    arrange(
        cluster, nodes, (deployment("grown", 1, cpu="2"), ["full"]), (deployment("other", 2, cpu="1"), ["full"] * 2)
    )
    cluster.create(objects.policy(migration={"mode": "Automatic"}))
    (name,) = cluster.placement("app=grown")
    resize = {"spec": {"containers": [{"name": "app", "resources": {"requests": {"cpu": "3"}}}]}}
    cluster.kubectl("patch", "pod", name, "--subresource=resize", "-p", json.dumps(resize))
    status = {"status": {"conditions": [{"type": "PodResizePending", "status": "True", "reason": "Deferred"}]}}
    cluster.kubectl("patch", "pod", name, "--subresource=status", "-p", json.dumps(status))
    (plan,) = eventually(lambda: plans_in(cluster, "Succeeded"), timeout=180)
    assert plan["metadata"]["name"].startswith("room-")
    assert cluster.placement()[name] == "full"
    assert sorted(cluster.placement("app=other").values()) == ["full", "spare"]
    events = "get", "events", "-A", "--field-selector=involvedObject.name=full"
    eventually(lambda: "NodeOverloaded" in cluster.kubectl(*events))


def test_kubectl_patch_and_kustomize_take_the_patches(cluster, sources, tmp_path):
    small, names = {"cpu": "10m", "memory": "20Mi"}, ("app", "proxy")
    pods = {
        "containers": [container("app", small)],
        "initContainers": [container("proxy", small, restartPolicy="Always")],
    }
    cluster.create(web := objects.deployment("web", 1, **pods), objects.node("n"))
    apply(cluster, vpa("web", "250m", "600Mi", namespace=cluster.namespace, containers=names))
    eventually(cluster.placement)
    command = ["plan", f"--kubeconfig={cluster.kubeconfig}", "--rightsize", f"--patches={tmp_path}/patches"]
    assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    (tmp_path / "web.json").write_text(json.dumps(web))
    base = {"resources": ["web.json"], "components": [f"patches/{cluster.namespace}"]}
    (tmp_path / "kustomization.yaml").write_text(json.dumps(base))
    patch = tmp_path / "patches" / cluster.namespace / "deployment-web.yaml"
    for printed in (
        cluster.kubectl("kustomize", tmp_path),
        cluster.kubectl("patch", "-f", patch, "--patch-file", patch, "-oyaml"),
    ):
        spec = yaml.safe_load(printed)["spec"]["template"]["spec"]
        found = [(it["image"], it["resources"]["requests"]) for it in spec["containers"] + spec["initContainers"]]
        assert found == [(name, {"cpu": "250m", "memory": "600Mi"}) for name in names]
