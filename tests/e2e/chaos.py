"""Two replicas under seeded faults, while workloads come, scale and go. It is judged by the API server's own record."""

import asyncio
import contextlib
import os
import random
import signal
import time
from collections import Counter

from tests.e2e import faults
from tests.e2e.harness import objects as o
from tests.e2e.harness.client import RefusedError, condition
from tests.e2e.harness.history import History, holds_room, is_ready
from tests.e2e.harness.processes import eventually, http_get
from tests.e2e.scheduling import children_of, leads

NODES, CORES, MOST_SERVICES, MOST_REPLICAS = 8, 8, 6, 4
GUARDED = 3


def is_leading(operator):
    return operator.running and http_get(f"{operator.metrics_url}/healthz") and leads(operator)


class Chaos:
    def __init__(self, cluster, release, proxy, *, binding, seed, lease_seconds):
        self.cluster, self.proxy = cluster, proxy
        self.suffered = Counter()
        self.takeovers = []
        self.longest_in_part = 0.0
        """The most seconds for which a service had both pods with nodes and pods without."""
        self._in_part_since, self._ever_bound = {}, set()
        self._chance, self._noise = random.Random(seed), random.Random(seed)
        self._services, self._made = {}, 0
        self._nodes = [f"n{i}" for i in range(NODES)]
        self._overfilled, self._crowded, self._fewest_guarded = set(), {}, GUARDED
        release.install(binding=binding)
        cluster.start_pod_collector()
        flags = [f"--lease-seconds={lease_seconds}", "--partial-set-seconds=10"]
        self.operators = [release.start_operator(*flags, kubeconfig=proxy.kubeconfig, wait=False) for _ in range(2)]
        self._schedulers = [release.start_scheduler(each) for each in self.operators[:1] if binding == "extender"]
        # This service is never scaled, and its nodes never vanish, so only Stowplan could break its budget.
        cluster.create(*(o.node(name, CORES) for name in self._nodes), *self._guarded_service())
        # More pods than there are nodes, so none of them may ever be bound.
        cluster.create(o.elastic_service("oversized", antiCollocation={}), o.deployment("oversized", NODES + 2, "100m"))
        cluster.create(o.policy(migration={"mode": "Automatic", "interval": "10s", "moveTimeout": "20s"}))
        eventually(lambda: sum(map(is_ready, cluster.list("Pod", "app=guarded"))) == GUARDED, 120)
        self._history = History(cluster)
        self.faults = [
            self.expire_watches,
            self.spoil_requests,
            self.kill_leader,
            self.break_solver,
            self.lose_node,
            self.freeze_leader,
            self.restart_api_server,
        ]

    def round(self, faults=None):
        """Each fault once, in a seeded order."""
        chosen = faults or self.faults
        self._delete_empty_services()
        for fault in self._chance.sample(chosen, len(chosen)):
            self.churn()
            fault()
            self.suffered[fault.__name__] += 1

    def churn(self, changes=3):
        for _ in range(changes):
            name = self._chance.choice([None, *self._services]) if len(self._services) > 1 else None
            if name and (len(self._services) == MOST_SERVICES or self._chance.random() < 0.3):
                del self._services[name]
                self.cluster.delete("Deployment", name)
            elif name:
                self._services[name] = self._chance.randint(1, MOST_REPLICAS)
                self.cluster.scale("Deployment", name, self._services[name])
            elif len(self._services) < MOST_SERVICES:
                name, self._made = f"s{self._made}", self._made + 1
                self._services[name] = self._chance.randint(2, MOST_REPLICAS)
                self.cluster.create(o.elastic_service(name, antiCollocation={}))
                self.cluster.create(o.deployment(name, self._services[name], self._chance.choice([1, 2])))
            time.sleep(0.2)

    def expire_watches(self):
        gap_ends, told = time.monotonic() + 2, set()

        async def rule(request):
            if not faults.is_watch(request) or (caller := (request.path, request.query["resourceVersion"])) in told:
                return None
            told.add(caller)
            if (left := gap_ends - time.monotonic()) > 0:
                await asyncio.sleep(left)
                return faults.expired()
            return None

        with self._rule(rule):
            self.proxy.cut_watches()
            for name in sorted(self.cluster.placement("app notin (guarded, oversized)"))[:2]:
                with contextlib.suppress(RefusedError):
                    self.cluster.delete("Pod", name, gracePeriodSeconds=0)
            time.sleep(2.5)

    def spoil_requests(self):
        async def rule(request):
            draw = self._noise.random()
            if draw < 0.2:
                return faults.throttled()
            if draw < 0.4:
                await asyncio.sleep(self._noise.random())
            return faults.LOSE_REPLY if draw > 0.7 else None

        with self._rule(rule):
            self.churn(8)

    def kill_leader(self):
        leader = self._leader()
        leader.kill()
        self._await_successor(leader)
        leader.start()

    def freeze_leader(self):
        leader = self._leader()
        leader.signal(signal.SIGSTOP)
        self._await_successor(leader)
        leader.signal(signal.SIGCONT)

    def break_solver(self):
        """One kind of signal makes it crash, the other overrun."""
        for child in children_of(self._leader()):
            os.kill(child, self._chance.choice([signal.SIGKILL, signal.SIGSTOP]))
        self.churn()

    def lose_node(self):
        self._judge_history()
        self.cluster.create(o.node(fresh := f"n{NODES + self.suffered['lose_node']}", CORES))
        self._nodes.append(fresh)
        name = self._chance.choice([each for each in self._nodes if each not in self._guarded_nodes()])
        self._nodes.remove(name)
        self.cluster.delete("Node", name)
        for pod, node in self.cluster.placement().items():  # As the pod collector does, after a minute.
            if node == name:
                with contextlib.suppress(RefusedError):
                    self.cluster.delete("Pod", pod, gracePeriodSeconds=0)

    def restart_api_server(self):
        self._judge_history()
        self.cluster.restart_api_server()
        # It refuses everyone until it has read the roles.
        self.cluster.forget_audit_events(len(self.cluster.audit_events()))
        self._history = History(self.cluster)
        for scheduler in self._schedulers:
            if not scheduler.running:  # It exits when it loses its own Lease, and a kubelet would start it again.
                scheduler.start()

    def verdict(self):
        """What was broken at any moment, once everything that fits is bound."""

        def everything_is_bound():
            pods = [pod for pod in self.cluster.list("Pod") if "deletionTimestamp" not in pod["metadata"]]
            placed = Counter(
                pod["metadata"]["labels"]["app"] for pod in pods if pod["spec"].get("nodeName") in self._nodes
            )
            assert placed == self._services | {"guarded": GUARDED}
            return True

        eventually(everything_is_bound, 120)
        self._judge_history()
        broken = {
            "overfilled nodes": self._overfilled,
            "anti-collocation": self._crowded,
            "a set in part": "oversized" in self._ever_bound,
            "budget": self._fewest_guarded < GUARDED - 1,
            "faults in the log": [
                line for each in self.operators for line in each.log().splitlines() if _is_fault(line)
            ],
        }
        return {what: found for what, found in broken.items() if found}

    def _delete_empty_services(self):
        # A ReplicaSet may outlive its Deployment and make more pods, which would then be under no rule.
        owners = {each["metadata"]["labels"]["app"] for each in self.cluster.list("ReplicaSet")}
        apps = owners | {pod["metadata"]["labels"]["app"] for pod in self.cluster.list("Pod")}
        for name in {each["metadata"]["name"] for each in self.cluster.list("ElasticService")} - apps:
            if name not in {"oversized", *self._services}:
                self.cluster.delete("ElasticService", name)

    def _guarded_service(self):
        where = {
            "matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": self._guarded_nodes()}]
        }
        affinity = {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [where]}}}
        return o.deployment("guarded", GUARDED, affinity=affinity), o.budget("guarded", minAvailable=GUARDED - 1)

    def _guarded_nodes(self):
        return self._nodes[:GUARDED]

    def _leader(self):
        for operator in self.operators:
            operator.wait_until(lambda operator=operator: http_get(f"{operator.metrics_url}/readyz"))
        return eventually(lambda: next(filter(is_leading, self.operators), None))

    def _await_successor(self, leader):
        since, (standby,) = time.monotonic(), [each for each in self.operators if each is not leader]
        self.churn(2)
        eventually(lambda: leads(standby))
        self.takeovers.append(time.monotonic() - since)

    @contextlib.contextmanager
    def _rule(self, rule):
        self.proxy.rule = rule
        yield
        self.proxy.rule = None

    def _judge_history(self):
        history, self._history = self._history, History(self.cluster)
        self._overfilled |= history.overfilled_nodes()
        self._fewest_guarded = min(self._fewest_guarded, history.fewest_ready("guarded"))
        for pods, at in zip(history.moments(), history.times, strict=True):
            places = Counter(
                (pod["metadata"]["labels"]["app"], pod["spec"]["nodeName"]) for pod in pods if holds_room(pod)
            )
            for app, node in (place for place, count in places.items() if count > 1 and place[0] != "guarded"):
                there = (pod for pod in pods if holds_room(pod) and pod["spec"]["nodeName"] == node)
                self._crowded.setdefault((app, node), [_story(pod) for pod in there])
            bound = {app for app, _ in places}
            waiting = {pod["metadata"]["labels"]["app"] for pod in pods if not pod["spec"].get("nodeName")}
            self._ever_bound |= bound
            self.longest_in_part = max([self.longest_in_part, *(at - since for since in self._in_part_since.values())])
            self._in_part_since = {app: self._in_part_since.get(app, at) for app in bound & waiting}


def _story(pod):
    """What tells a late binding from a move, or from a pod that was ending."""
    told = ("name", "creationTimestamp", "deletionTimestamp", "annotations")
    bound = condition(pod, "PodScheduled").get("lastTransitionTime")
    return {"bound": bound} | {key: pod["metadata"][key] for key in told if key in pod["metadata"]}


def _is_fault(line):
    return '"level": "ERROR"' in line and '"logger": "stowplan' in line
