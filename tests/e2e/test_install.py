"""The CRDs, the chart and the manifests, against the real API server and Helm."""

import json

import pytest
import requests
import yaml

from stowplan.api import ElasticService, MigrationPlan, PlacementPolicy
from stowplan.migration import proposals
from stowplan_optimizer.errors import InputError
from tests.e2e.harness.client import RefusedError
from tests.e2e.harness.objects import component, elastic_service, migration_plan, policy
from tests.e2e.harness.processes import eventually
from tests.e2e.harness.release import CHART, NAMESPACE
from tests.e2e.shell import Shell
from tools import manifests

MODELS = {model.__name__: model for model in (ElasticService, MigrationPlan, PlacementPolicy)}
MOVE = {"action": "move", "pod": "shop/web-1", "from": "n1", "to": "n2"}


def selecting(**expression):
    return elastic_service("web", {"name": "web", "selector": {"matchExpressions": [{"key": "app", **expression}]}})


INVALID = [
    elastic_service("web", components=[]),
    elastic_service("web", component("web"), component("web")),
    elastic_service("web", component("web", minReplicas=3, maxReplicas=2)),
    elastic_service("web", component("web", minReplicas=-1)),
    elastic_service("web", component("web", minReplicas="2")),
    elastic_service("web", {"name": "web"}),
    elastic_service("web", setPolicy="Most"),
    elastic_service("web", antiCollocation={"maxPerDomain": 0}),
    elastic_service("web", antiCollocation={"topologyKey": "not a label"}),
    elastic_service("web", teir="Gold"),
    elastic_service("web", component("web", demand={"mean": "1", "learned": True})),
    selecting(operator="In"),
    selecting(operator="Exists", values=["web"]),
    policy(moveCost=-1),
    policy(tiers=[{"name": "Free", "price": 0}]),
    policy(tiers=[{"name": "Gold", "price": 1}, {"name": "Gold", "price": 2}]),
    policy(tiers=[{"name": "Gold", "price": 1, "availability": 101}]),
    policy(migration={"interval": "0s"}),
    policy(migration={"mode": "Sometimes"}),
    policy(migration={"hours": [{"start": "24:00", "end": "06:00"}]}),
    migration_plan("plan", [{"action": "move", "pod": "shop/web-1", "from": "n1"}]),
    migration_plan("plan", [{"action": "release"}]),
]
VALID = [
    elastic_service("web", antiCollocation={}, tier="Gold"),
    selecting(operator="NotIn", values=["web", ""]),
    elastic_service("web", component("web", demand={"mean": "500m", "amplitude": 1, "peakHour": 14})),
    policy(),
    policy(tiers=[{"name": "Gold", "price": 2.5}], migration={"hours": [{"start": "22:00", "end": "06:00"}]}),
    migration_plan("plan", [MOVE, {"action": "release", "node": "n1"}]),
]


def dry_run(cluster, item):
    return cluster.request("POST", cluster.path(item["kind"]), item, dryRun="All", fieldValidation="Strict")


def test_the_api_server_and_the_models_refuse_the_same_resources(cluster):
    for item in INVALID:
        with pytest.raises(RefusedError, match=r"^(400|422)"):
            dry_run(cluster, item)
        with pytest.raises(InputError):
            MODELS[item["kind"]].parse(item)


def test_the_api_server_and_the_models_agree_on_defaults(cluster):
    for item in VALID:
        model = MODELS[item["kind"]]
        assert model.parse(dry_run(cluster, item)).spec == model.parse(item).spec


def test_what_was_approved_cannot_be_swapped_for_other_steps(cluster):
    cluster.create(migration_plan("plan", [MOVE]))
    with pytest.raises(RefusedError, match="cannot be changed"):
        cluster.patch("MigrationPlan", "plan", {"spec": {"steps": [MOVE | {"to": "n3"}]}})


def test_the_largest_plan_can_be_stored_and_updated(cluster):
    steps = [{"action": "move", "pod": "a/b", "from": "m", "to": "n"}]
    steps *= proposals.MOST_BYTES // (len(json.dumps(steps, separators=(",", ":"))) - 1)
    cluster.create(migration_plan("plan", steps))
    done = ",".join(map(str, range(0, len(steps), 2)))
    assert cluster.patch("MigrationPlan", "plan/status", {"status": {"done": done}})["status"]["done"] == done
    assert not cluster.patch("MigrationPlan", "plan", {"spec": {"cost": {"before": 1}}})["spec"]["approved"]


def test_kubectl_explains_and_lists_the_resources(cluster):
    schemas = f"{cluster.server}/openapi/v3/apis/stowplan.dev/v1alpha1"  # It is published after the CRDs are served.
    eventually(lambda: "ElasticService" in cluster.session.get(schemas, timeout=60).text)
    assert "surge of a rolling update" in " ".join(cluster.kubectl("explain", "elasticservice.spec.components").split())
    cluster.create(elastic_service("web"), policy())
    listing = cluster.kubectl("get", "stowplan")
    assert all(word in listing for word in ("TIER", "DESIRED", "elasticservice.stowplan.dev/web", "Propose"))


def test_the_manifests_are_those_of_the_chart_and_the_api_server_takes_them(cluster):
    for path, text in manifests.files().items():
        assert path.read_text() == text, "run `make manifests`"
        if path.name == "stowplan.yaml":
            cluster.kubectl("apply", "--dry-run=server", "-n", NAMESPACE, "-f", path)


def render(cluster, *flags, **values):
    text = cluster.run("helm", "template", "stowplan", CHART, *flags, "--values=-", stdin=json.dumps(values))
    return {(item["kind"], item["metadata"]["name"]): item for item in yaml.safe_load_all(text) if item}


def pod_spec(cluster, *flags, **values):
    return render(cluster, *flags, **values)["Deployment", "stowplan"]["spec"]["template"]["spec"]


def test_the_scheduler_has_the_clusters_version(cluster):
    for version, tag in {"v1.34": "v1.34.0", "1.31.4": "v1.31.4", "v1.33.5-eks-1a2b": "v1.33.5"}.items():
        assert pod_spec(cluster, f"--kube-version={version}")["containers"][1]["image"].endswith(f":{tag}")
    with pytest.raises(RuntimeError, match="requires kubeVersion"):
        render(cluster, "--kube-version=v1.30.9")


def test_the_scheduler_takes_gates_and_arguments_and_knows_of_device_claims(cluster):
    def added(*flags, **scheduler):
        return pod_spec(cluster, "--kube-version=v1.33", *flags, scheduler=scheduler)["containers"][1]["args"][2:]

    claims = "--api-versions=resource.k8s.io/v1beta1/ResourceClaim"
    assert added() == []
    assert added(claims, extraArgs=["--v=4"]) == ["--feature-gates=DynamicResourceAllocation=true", "--v=4"]
    gates = {"DynamicResourceAllocation": False, "Other": True}
    assert added(claims, featureGates=gates) == ["--feature-gates=DynamicResourceAllocation=false,Other=true"]


def test_no_pod_names_its_user_on_openshift(cluster):
    items = render(cluster, "--api-versions=security.openshift.io/v1").values()
    contexts = [
        each["spec"]["template"]["spec"]["securityContext"] for each in items if "template" in each.get("spec", {})
    ]
    assert {tuple(each) for each in contexts} == {("runAsNonRoot", "seccompProfile")}
    assert pod_spec(cluster, podSecurityContext={"runAsUser": 7})["securityContext"] == {"runAsUser": 7}


def test_the_leases_have_the_priority_of_leader_election(cluster, installed):
    def level(path):
        headers = {"Authorization": f"Bearer {installed.token}"}
        reply = requests.get(cluster.server + path, headers=headers, verify=cluster.authority)
        return reply.headers["X-Kubernetes-PF-PriorityLevel-UID"]

    wanted = cluster.kubectl("get", "prioritylevelconfiguration/leader-election", "-o=jsonpath={.metadata.uid}")
    assert level(f"/apis/coordination.k8s.io/v1/namespaces/{NAMESPACE}/leases/stowplan") == wanted
    assert level("/api/v1/nodes") != wanted


def test_a_released_chart_names_the_published_image(cluster, tmp_path):
    shell, version = Shell(cluster, tmp_path), yaml.safe_load((CHART / "Chart.yaml").read_text())["version"]
    package = CHART.parents[1] / ".ci" / "package-chart"
    shell(f"{package} 9{version} registry.example/stowplan .", status=1)
    shell(f"{package} {version} registry.example/stowplan .")
    assert f'"registry.example/stowplan:{version}"' in shell(f"helm template stowplan-{version}.tgz")


def test_the_pod_meets_the_restricted_security_standard(cluster):
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    cluster.patch("Namespace", cluster.namespace, {"metadata": {"labels": labels}})
    prometheus = {"url": "https://prometheus.example", "tokenSecret": "token", "caSecret": "ca"}
    prometheus |= {"matchers": ['cluster="a"'], "headers": {"X-Scope-OrgID": "b"}}
    spec = pod_spec(cluster, prometheus=prometheus)
    admitted = dry_run(cluster, {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "stowplan"}, "spec": spec})
    containers = admitted["spec"]["containers"]
    assert {'--prometheus-match=cluster="a"', "--prometheus-header=X-Scope-OrgID: b"} <= set(containers[0]["args"])
    assert [each["securityContext"]["readOnlyRootFilesystem"] for each in containers] == [True, True]


@pytest.mark.parametrize("values", [{"binding": "both"}, {"replica": 2}, {"serviceMonitor": {"interval": "often"}}])
def test_the_values_schema_refuses_mistakes(cluster, values):
    with pytest.raises(RuntimeError, match="schema"):
        render(cluster, **values)


def test_the_service_monitor_selects_the_metrics_port(cluster):
    items = render(cluster, serviceMonitor={"enabled": True})
    monitor, service = items["ServiceMonitor", "stowplan"]["spec"], items["Service", "stowplan-metrics"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert ("ServiceMonitor", "stowplan") not in render(cluster)


def test_the_operator_alone_may_not_read_secrets_or_create_or_delete_pods(cluster, release):
    release.install(binding="direct")

    def is_allowed(verb, resource):
        spec = {
            "user": f"system:serviceaccount:{NAMESPACE}:stowplan",
            "resourceAttributes": {"verb": verb, "resource": resource, "namespace": cluster.namespace},
        }
        review = cluster.request("POST", "/apis/authorization.k8s.io/v1/subjectaccessreviews", {"spec": spec})
        return review["status"]["allowed"]

    # The authorizer learns from a watch that the roles no longer serve a kube-scheduler.
    barred = [("list", "secrets"), ("list", "configmaps"), ("create", "pods"), ("delete", "pods")]
    eventually(lambda: not any(is_allowed(*each) for each in barred))
