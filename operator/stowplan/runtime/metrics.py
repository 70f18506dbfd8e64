"""The operator's metrics. No label holds the name of an object, so the number of series is fixed."""

from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics

from stowplan.kube.client import NO_REPLY
from stowplan.plan.plan import Plan
from stowplan.runtime.gpu_metrics import GpuMetrics
from stowplan_optimizer.solution import LOCAL_SEARCH, MATERIAL_BOUND

_QUICK = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_SLOW = (*_QUICK[2:], 60, 300, 1800, 3600)
_NAMED_CODES = (401, 403, 404, 409, 410, 429)


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        gauge = partial(Gauge, namespace="stowplan", registry=self.registry)
        counter = partial(Counter, namespace="stowplan", registry=self.registry)
        timer = partial(Histogram, namespace="stowplan", registry=self.registry, buckets=_QUICK)
        self.leader = gauge("leader", "1 while this replica is the leader.")
        self.pending_pods = gauge("pending_pods", "Pods that wait for Stowplan to bind them.")
        self.pending_sets = gauge("pending_sets", "Sets with a waiting pod. A pod in no set is a set of one.")
        self.partial_sets = gauge("partial_sets", "Sets whose binding broke off halfway.")
        self.nodes_in_use = gauge("nodes_in_use", "Nodes that hold any pod but DaemonSet and mirror pods.")
        self.node_cost = gauge("nodes_in_use_hourly_cost", "What the nodes in use cost an hour.")
        self.gpus = GpuMetrics(self.registry)
        self.watch_age = gauge("watch_age_seconds", "Time since a watch last heard from the server.", ["resource"])
        self._objective = gauge("plan_objective", "The hourly cost that the last full optimisation reached.")
        self._bound = gauge("plan_bound", "The hourly cost below which it proved that no plan can go.")
        self._gap = gauge("plan_gap_ratio", "The distance between the two, as a share of the objective.")
        self.time_to_bind = timer("time_to_bind_seconds", "From first seeing a pod to its binding.", buckets=_SLOW)
        self.solve_time = timer("solve_duration_seconds", "Time of the optimizer's runs.", ["cycle"], buckets=_SLOW)
        self.cycle_time = timer("cycle_duration_seconds", "Time to decide on a batch of arrivals.")
        self.extender_time = timer("extender_request_duration_seconds", "Time to answer.", ["verb"])
        self._solves = counter(
            "solves",
            "Runs of the optimizer, by the methods that gave the answer and the proof.",
            ["cycle", "answer", "proof"],
        )
        self.solve_failures = counter("solve_failures", "Runs of the optimizer that crashed or overran.", ["cycle"])
        self.adopted_pods = counter("adopted_pods", "New pods to which the webhook gave Stowplan's schedulerName.")
        self.webhook_down = gauge("webhook_down", "1 while the webhook is on and does not answer the API server.")
        self._api_errors = counter("api_errors", "Requests to the API server that failed.", ["method", "code"])
        for cycle in ("arrivals", "full"):
            self.solve_time.labels(cycle)
            self.solve_failures.labels(cycle)
            self._solves.labels(cycle, LOCAL_SEARCH, MATERIAL_BOUND)
        for method in ("GET", "POST"):
            self._api_errors.labels(method, "none")

    def record_solve(self, cycle: str, answer: str, proof: str) -> None:
        self._solves.labels(cycle, answer, proof).inc()

    def record_plan(self, plan: Plan, seconds: float) -> None:
        cost, bound = plan.outlook.cost, plan.lower_bound
        self.record_solve("full", plan.found_by, plan.proved_by)
        self._objective.set(cost)
        self._bound.set(bound)
        self._gap.set(max(0.0, cost - bound) / cost if cost else 0.0)
        self.solve_time.labels("full").observe(seconds)

    def record_api_error(self, method: str, status: int) -> None:
        code = "none" if status == NO_REPLY else str(status) if status in _NAMED_CODES else f"{status // 100}xx"
        self._api_errors.labels(method, code).inc()
