"""Runs the manual's shell commands, page by page, against a cluster that has the names that they use."""

import json
import re
import shlex
from concurrent.futures import ThreadPoolExecutor

import pytest

from stowplan.cli import main
from tests.e2e.harness import objects as o
from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.processes import eventually, free_port
from tests.e2e.harness.release import NAME, NAMESPACE
from tests.e2e.scheduling import bound
from tests.e2e.shell import Shell
from tests.manual import ROOT, commands, pages_with

# These need a registry or a Dask cluster, or CI runs them by itself. Stowplan's own flags are still parsed.
NOT_RUN = re.compile(r"^(docker|pip|dask|make) |--dask|warm_up")
# These have tests of their own, below.
RUN_APART = re.compile(r"^(helm install|stowplan run|kubectl wait) |stowplan\.yaml")


def shell_in_checkout(cluster, folder):
    for name in ("examples", "helm", "manifests"):
        (folder / name).symlink_to(ROOT / name)
    return Shell(cluster, folder, REGISTRY="registry.example")


def example(page, start):
    return next(command for command, _ in commands(ROOT / "docs" / page) if command.startswith(start))


@pytest.fixture
def shell(cluster, release, tmp_path):
    cluster.new_namespace("shop")
    arrange(cluster, [o.node(name) for name in ("n1", "n2", "n3")], (o.deployment("cart", 3), ["n1", "n2", "n3"]))
    release_n3 = [{"action": "release", "node": "n3"}]
    plan = o.migration_plan("p", release_n3, revision=3)
    cluster.create(o.pod("web-4", 3), o.elastic_service("shop", o.component("cart")), plan)
    (tmp_path / "prices.csv").write_text("name,vcpu,memory_gib,price\nlarge,8,32,0.4\n")
    return shell_in_checkout(cluster, tmp_path)


def test_the_commands_of_the_manual_work(shell):
    for page in pages_with("sh", "console"):
        shell("kubectl get nodes,pods,elasticservices -A -o json > cluster.json")
        for command, shown in commands(page):
            if not (NOT_RUN.search(command) or RUN_APART.search(command)):
                refusals = [line for line in shown if line.startswith("stowplan: ")]
                printed = shell(command.replace("NAME", "p"), status=2 if refusals else 0)
                assert all(line in printed for line in refusals)
            elif command.startswith("stowplan "):
                _, name, *arguments = shlex.split(command, comments=True)
                main.get_command(None, name).make_context(name, arguments)


def uninstall_during_a_move(cluster, shell):
    """No kubelet runs the chart's cleanup Job here, so the test runs its command, with its service account."""
    cluster.new_namespace()
    costs = {"controller.kubernetes.io/pod-deletion-cost": "7", "stowplan.dev/deletion-cost": "7"}
    taints = [{"key": key, "value": "x", "effect": "NoSchedule"} for key in ("theirs", "stowplan.dev/emptying")]
    arrange(cluster, [o.node("n1", taints=taints)], (o.deployment("web", 1), ["n1"]))
    (old,) = (each["metadata"] for each in cluster.list("Pod"))
    notes = costs | {"stowplan.dev/detached-from": old["ownerReferences"][0]["name"]}
    cluster.patch("Pod", old["name"], {"metadata": {"labels": {"pod-template-hash": None}, "annotations": notes}})
    with ThreadPoolExecutor() as pool:
        helm = pool.submit(shell, f"helm uninstall {NAME} -n {NAMESPACE} --timeout 1m")
        (job,) = eventually(lambda: cluster.list("Pod", f"job-name={NAME}-cleanup", namespace=NAMESPACE))
        token = cluster.kubectl("create", "token", job["spec"]["serviceAccountName"], "-n", NAMESPACE).strip()
        arguments = [*job["spec"]["containers"][0]["args"], "--kubeconfig", cluster.write_kubeconfig("cleanup", token)]
        printed = shell(f"stowplan {shlex.join(map(str, arguments))}")
        cluster.patch("Pod", f"{job['metadata']['name']}/status", {"status": {"phase": "Succeeded"}}, NAMESPACE)
        helm.result()
    assert "Handed back 1 detached pod, lifted the taints of 1 node, and removed 1 deletion cost." in printed
    assert cluster.get("Node", "n1")["spec"]["taints"] == taints[:1]
    eventually(lambda: [each["metadata"].get("annotations") for each in cluster.list("Pod")] == [None])
    assert cluster.get("Pod", old["name"])["metadata"]["labels"] == old["labels"]
    assert NAME not in cluster.kubectl("get", "clusterroles,clusterrolebindings,serviceaccounts,jobs", "-n", NAMESPACE)


def test_both_ways_to_install_work_on_a_cluster_that_has_never_seen_stowplan(tmp_path):
    with ControlPlane(tmp_path / "cluster") as cluster:
        shell = shell_in_checkout(cluster, tmp_path)

        def images():
            pods = cluster.list("Pod", namespace=NAMESPACE)
            return [pod["spec"]["containers"][0]["image"] for pod in pods]

        assert "schedulerName: stowplan" in shell(example("install.md", "helm install"))
        eventually(lambda: images() == ["registry.example/stowplan:0.1.0"] * 2)
        shell(f"kubectl apply -f manifests/crds/ && helm upgrade {NAME} helm/stowplan -n {NAMESPACE}")
        uninstall_during_a_move(cluster, shell)
        eventually(lambda: not images())
        shell("kubectl delete -f manifests/crds/")
        shell(example("install.md", "kubectl apply"))
        eventually(lambda: images() == ["stowplan:0.1.0"] * 2)


def test_the_operator_runs_from_a_shell_and_carries_out_a_plan_written_by_hand(cluster, release, tmp_path):
    shell = Shell(cluster, tmp_path)
    arrange(cluster, [o.node(name) for name in ("n1", "n2", "n3")], (o.deployment("cart", 3), ["n1", "n2", "n3"]))
    cluster.create(o.pod("web", 3), o.policy(migration={"minAge": "10m"}))
    addresses = f"--extender-address 127.0.0.1:{free_port()} --metrics-address 127.0.0.1:{free_port()}"
    command = f"exec {example('operator.md', 'stowplan run')} {addresses}"
    cluster.spawn("operator", ["bash", "-c", command], **shell.variables)
    bound(cluster, 4)

    plan = json.loads(shell("stowplan plan -o json"))
    cluster.create(o.migration_plan("mine", plan["steps"], cost=plan["cost"]))
    shell("kubectl get migrationplans -o yaml | stowplan check -")
    assert json.loads(shell("stowplan approve mine -o json"))["name"] == "mine"
    shell(example("migration.md", "kubectl wait").replace("NAME", "mine").replace("1h", "1m"))
    assert cluster.get("MigrationPlan", "mine")["status"]["phase"] == "Succeeded"
    assert len(set(cluster.placement().values())) == plan["nodes"]["after"] == 2
