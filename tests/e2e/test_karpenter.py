"""Buying and returning nodes through the real Karpenter."""

from tests.e2e.harness import karpenter
from tests.e2e.harness.history import History, is_ready
from tests.e2e.harness.objects import deployment, elastic_service, migration_plan, pod
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import plans_in, set_migration, status_of
from tests.e2e.test_install import dry_run

SOLD = ["c7i.large", "m6i.4xlarge"]
UNKNOWN_TO_THE_PROVIDER = "c6i.large"
ZONE = karpenter.ZONES[0]


def running(cluster, app):
    return [each["spec"]["nodeName"] for each in cluster.list("Pod", f"app={app}") if is_ready(each)]


def test_nodes_are_bought_and_returned(cluster, release):
    """Its parts share one Karpenter and one release, which take longer to start than the parts to run."""
    karpenter.start_karpenter(cluster, SOLD)
    karpenter.create_pool(cluster, [UNKNOWN_TO_THE_PROVIDER, *SOLD])
    the_chart_and_one_label_lower_the_bill(cluster, release)
    a_gang_gets_all_its_nodes_from_one_plan(cluster)
    the_next_operator_deletes_the_claims_that_a_dead_one_left(cluster, release)


def the_chart_and_one_label_lower_the_bill(cluster, release):
    cluster.start_stock_scheduler()
    karpenter.launch(cluster, ("m6i.4xlarge", ZONE))
    cluster.create(deployment("web", 1, schedulerName="default-scheduler"))
    eventually(lambda: running(cluster, "web"))
    history, before = History(cluster), karpenter.bill(cluster)

    nodes = {"launch": "Karpenter", "launchTimeout": "8s"}
    migration = {"mode": "Automatic", "minAge": "0s", "interval": "2s"}
    release.serve(adopt="labelled", policy={"nodes": nodes, "migration": migration, "headroom": {"survive": "None"}})
    cluster.patch("Namespace", cluster.namespace, {"metadata": {"labels": {"stowplan.dev/adopt": "moves"}}})

    (plan,) = eventually(lambda: plans_in(cluster, "Succeeded"), timeout=180)
    (launch,) = plan["status"]["launches"]
    assert launch["refused"] == [f"{UNKNOWN_TO_THE_PROVIDER}/{ZONE}/on-demand"]
    eventually(lambda: karpenter.fleet(cluster) == ["c7i.large"])
    assert (before, karpenter.bill(cluster), running(cluster, "web")) == (0.768, 0.08925, [launch["nodeName"]])
    assert history.fewest_ready("web") == 1
    (claim,) = eventually(lambda: len(claims := cluster.list("NodeClaim")) == 1 and claims)
    assert "Drifted" not in {each["type"] for each in claim["status"]["conditions"]}


def a_gang_gets_all_its_nodes_from_one_plan(cluster):
    """Without the webhook, Karpenter cannot see that these pods must be apart, and buys nothing."""

    def webhook_marks_pods():
        return "topologySpreadConstraints" in dry_run(cluster, pod("apart"))["spec"]

    cluster.create(elastic_service("apart", antiCollocation={}))
    eventually(webhook_marks_pods)
    cluster.delete("MutatingWebhookConfiguration", "stowplan-webhook")
    eventually(lambda: not webhook_marks_pods())
    cluster.create(deployment("apart", 3, "100m"))
    eventually(lambda: len(set(running(cluster, "apart"))) == 3, timeout=180)
    (plan,) = cluster.list("MigrationPlan", "stowplan.dev/purpose=room")
    assert (len(plan["status"]["launches"]), karpenter.fleet(cluster)) == (2, ["c7i.large"] * 3)


def the_next_operator_deletes_the_claims_that_a_dead_one_left(cluster, release):
    cluster.patch("PlacementPolicy", "default", {"spec": {"nodes": {"launchTimeout": "1h"}}})
    set_migration(cluster, mode="Disabled")
    step = {"action": "launch", "instanceType": UNKNOWN_TO_THE_PROVIDER, "zone": ZONE}
    steps = [step | {"node": "stuck"}, step | {"node": "fine", "instanceType": "m6i.4xlarge"}]
    cluster.create(migration_plan("plan", steps, approved=True))
    eventually(lambda: status_of(cluster).get("progress") == "1/2" and len(cluster.list("NodeClaim")) == 5)

    release.stop()
    cluster.delete("MigrationPlan", "plan")
    release.start_operator()
    eventually(lambda: len(cluster.list("NodeClaim")) == 3 and karpenter.fleet(cluster) == ["c7i.large"] * 3)
