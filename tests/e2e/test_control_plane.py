"""The harness itself: what other tests rely on to catch a fault does catch one."""

from tests.e2e.harness.history import History, is_ready
from tests.e2e.harness.objects import STOP_DELAY, deployment, node, pod
from tests.e2e.harness.processes import eventually


def test_history_shows_a_passing_overload_and_a_passing_outage(cluster):
    cluster.start_stock_scheduler()
    cluster.create(node("n1"), deployment("web", 2, schedulerName="default-scheduler", annotations={STOP_DELAY: "1s"}))
    eventually(lambda: sum(map(is_ready, cluster.list("Pod"))) == 2)
    history = History(cluster)
    cluster.delete("Pod", next(iter(cluster.placement())))
    cluster.create(node("n2", cpu=1, unschedulable=True), pod("big", cpu=2, nodeName="n2"))
    cluster.delete("Pod", "big")
    eventually(lambda: [is_ready(each) for each in cluster.list("Pod")] == [True, True])
    assert (history.overfilled_nodes(), history.fewest_ready("web")) == ({"n2"}, 1)
