"""A seeded run in which what people do to a cluster races with automatic migration."""

import contextlib
import random
import re
import time
from collections import Counter
from itertools import count, pairwise

import requests
from kubernetes.utils import parse_quantity

from tests.e2e.harness import objects as o
from tests.e2e.harness.client import RefusedError
from tests.e2e.harness.history import holds_room, is_ready
from tests.e2e.harness.processes import eventually, http_get
from tests.e2e.migrating import ENDED, HELD, plans_in
from tests.e2e.referee import CORDON_NOTE, Referee

NODES, CORES = [f"n{number}" for number in range(8)], 8
# For each kind of workload: the fewest and most replicas, and its budget.
SHAPES = {
    "plain": (3, 5, None),
    "budgeted": (4, 6, {"maxUnavailable": 2}),
    "single": (1, 1, {"minAvailable": 1}),
    "unguarded": (1, 2, None),
    "service": (2, 4, None),
    "stateful": (2, 3, None),
}
DELAYS = {o.START_DELAY: "500ms", o.STOP_DELAY: "200ms"}
MIGRATION = {"mode": "Automatic", "interval": "1s", "moveTimeout": "8s"}


class Race:
    """Each `lap` is a stretch of events, then a calm in which everything must heal and nothing be left behind.

    `pause` is the mean time between events, in seconds. The seed fixes the choices, and not how they interleave.
    """

    def __init__(self, cluster, release, *, seed, pause):
        self.cluster, self._pause, self._chance = cluster, pause, random.Random(seed)
        self.events, self.counts, self.longest_leftover = Counter(), Counter(), 0.0
        self._numbers, self._repairs, self._apps = count(), [], {}
        self._operator = release.start_operator("--lease-seconds=5", wait=False)
        self._scheduler = release.start_scheduler(self._operator)
        cluster.create(*(o.node(name, CORES) for name in NODES), o.policy(migration={**MIGRATION, "mode": "Disabled"}))
        for shape in SHAPES:
            self._deploy(shape)
        self._await_health()
        self._kinds = [self.roll_out, self.fail_rollout, self.crash_pod, self.scale, self.set_quota, self.drain]
        self._kinds += [self.delete_pod, self.delete_workload, self.delete_plan]

    def lap(self, rounds):
        """Each kind of event so many times, and one restart. Returns what the referee finds."""
        referee, events = Referee(self.cluster), self._chance.sample(self._kinds * rounds, len(self._kinds) * rounds)
        # In the first half, since a new process would hide a reservation that the old one never freed.
        events.insert(self._chance.randint(1, len(events) // 2), self.restart_operator)
        self._forgive_failures()
        self._set_mode("Automatic")
        for earlier, event in pairwise([None, *events]):
            self._change_prices()
            if earlier != self.restart_operator:  # One event falls in the gap, and the others meet an operator at work.
                eventually(self._is_searching, 300)
            self._pass_time(self._chance.uniform(0.5, 1.5) * self._pause)
            with _unless_too_late():
                event(self._choose_app())
            self.events[event.__name__] += 1
        self._set_mode("Propose")
        found = self._calm(referee) + referee.findings()
        self.cluster.forget_audit_events(len(self.cluster.audit_events()))
        self.counts += referee.counts
        self.longest_leftover = max(self.longest_leftover, referee.longest_leftover)
        return found

    def roll_out(self, app, start_delay=DELAYS[o.START_DELAY]):
        annotations = {o.START_DELAY: start_delay, "revision": str(next(self._numbers))}
        self.cluster.patch(_kind(app), app, {"spec": {"template": {"metadata": {"annotations": annotations}}}})

    def fail_rollout(self, app):
        """Two pushes whose pods never become Ready, and later one that works."""

        def mend():
            self.roll_out(app)
            for pod in self.cluster.list("Pod", f"app={app}"):  # A StatefulSet waits for these for ever.
                if pod["metadata"]["annotations"][o.START_DELAY] == HELD:
                    with _unless_too_late():
                        self.cluster.delete("Pod", pod["metadata"]["name"], gracePeriodSeconds=0)

        self._later(mend)
        for _ in range(2):
            self.roll_out(app, HELD)
            time.sleep(0.2)

    def crash_pod(self, app):
        def set_ready(name, status):
            self.cluster.patch(
                "Pod", f"{name}/status", {"status": {"conditions": [{"type": "Ready", "status": status}]}}
            )

        for name in self._one_ready_pod(app):
            set_ready(name, "False")
            self._later(lambda name=name: set_ready(name, "True"))

    def scale(self, app):
        fewest, most, _ = SHAPES[self._apps[app]]
        self.cluster.scale(_kind(app), app, self._chance.randint(fewest, most))

    def set_quota(self, _):
        """For a while, the namespace can have no new pod, not even in place of one that is evicted."""
        name, hard = f"quota-{next(self._numbers)}", {"pods": "1"}
        self.cluster.create({"kind": "ResourceQuota", "metadata": {"name": name}, "spec": {"hard": hard}})
        self._later(lambda: self.cluster.delete("ResourceQuota", name))

    def drain(self, app):
        """As `kubectl drain` does, but with one try for each pod."""

        def cordon(value):
            note = {"annotations": {CORDON_NOTE: str(next(self._numbers))}}
            self.cluster.patch("Node", node, {"metadata": note, "spec": {"unschedulable": value}})

        node = self._chance.choice(sorted(filter(None, self.cluster.placement(f"app={app}").values())) or NODES)
        session = self.cluster.session
        cordon(True)
        self._later(lambda: cordon(False))
        for name in (name for name, where in self.cluster.placement().items() if where == node):
            eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
            url = self.cluster.server + self.cluster.path("Pod", f"{name}/eviction")
            # Not through the client, which would try again when a budget refuses.
            requests.post(url, json=eviction, headers=session.headers, verify=session.verify, timeout=30)

    def delete_pod(self, app):
        for name in self._one_ready_pod(app):
            self.cluster.delete("Pod", name, gracePeriodSeconds=0)

    def delete_workload(self, app):
        """Its budget stays behind for a while, and a workload like it takes its place."""
        shape = self._apps.pop(app)
        self.cluster.delete(_kind(app), app)
        self._deploy(shape)
        self._later(lambda: self.cluster.delete("ElasticService" if shape == "service" else "PodDisruptionBudget", app))

    def delete_plan(self, _):
        for plan in self._open_plans():
            self.cluster.delete("MigrationPlan", plan["metadata"]["name"])

    def restart_operator(self, _):
        self._chance.choice([self._operator.kill, self._operator.stop])()
        self._operator.start()

    def _deploy(self, shape):
        app, (fewest, _, budget) = f"{shape}-{next(self._numbers)}", SHAPES[shape]
        self._apps[app] = shape
        workload = o.stateful_set if shape == "stateful" else o.deployment
        self.cluster.create(
            *([o.elastic_service(app)] if shape == "service" else []),
            *([o.budget(app, **budget)] if budget else []),
            workload(app, fewest, annotations=DELAYS),
        )

    def _change_prices(self):
        """So that there is always something to gain by moving: a node in use becomes dear, and another cheap."""
        used = sorted(set(filter(None, self.cluster.placement().values()))) or NODES
        for node, price in ((self._chance.choice(used), self._chance.randint(5, 9)), (self._chance.choice(NODES), 1)):
            self.cluster.patch("Node", node, {"metadata": {"annotations": {"stowplan.dev/hourly-price": str(price)}}})

    def _choose_app(self):
        """Mostly a workload that is being moved, or is about to be."""
        plans, anyone = self._open_plans(), list(self._apps)
        moving = [move["pod"] for plan in plans for move in plan.get("status", {}).get("moves", [])]
        pods = moving or [step.get("pod", "") for plan in plans for step in plan["spec"]["steps"]]
        aimed = [app for app in anyone if any(f"/{app}-" in pod for pod in pods)]
        aim, place = self._chance.random(), self._chance.random()
        choices = aimed if aimed and aim < 0.75 else anyone
        return choices[int(place * len(choices))]

    def _one_ready_pod(self, app):
        return sorted(pod["metadata"]["name"] for pod in self.cluster.list("Pod", f"app={app}") if is_ready(pod))[:1]

    def _open_plans(self):
        plans = self.cluster.list("MigrationPlan")
        return [plan for plan in plans if plan.get("status", {}).get("phase") not in ENDED and plan["spec"]["approved"]]

    def _set_mode(self, mode):
        self.cluster.patch("PlacementPolicy", "default", {"spec": {"migration": {"mode": mode}}})

    def _is_searching(self):
        self._repair(time.monotonic())
        reply = http_get(f"{self._operator.metrics_url}/metrics")
        return reply and (
            self._open_plans() or re.search(r"^stowplan_migration_searches_total [1-9]", reply.text, re.M)
        )

    def _forgive_failures(self):
        """As an administrator does, to end the back-off of workloads and the pause that follows several failures."""
        for plan in plans_in(self.cluster, "Failed"):
            with _unless_too_late():
                self.cluster.delete("MigrationPlan", plan["metadata"]["name"])

    def _later(self, repair):
        self._repairs.append((time.monotonic() + self._chance.uniform(1, 3) * self._pause, repair))

    def _pass_time(self, seconds):
        """The next event comes when the time is up and a move is under way, or else after twice the time."""
        start = time.monotonic()
        while (waited := time.monotonic() - start) < 2 * seconds:
            self._repair(time.monotonic())
            if waited > seconds and any(plan.get("status", {}).get("moves") for plan in self._open_plans()):
                return
            time.sleep(0.1)

    def _repair(self, until):
        for entry in [each for each in self._repairs if each[0] <= until]:
            self._repairs.remove(entry)
            with _unless_too_late():
                entry[1]()
        if any("migration is paused" in plan.get("status", {}).get("message", "") for plan in self._open_plans()):
            self._forgive_failures()
        for process in (self._operator, self._scheduler):
            if not process.running:  # It exits when it loses its Lease, and a kubelet would start it again.
                process.start()

    def _calm(self, referee):
        def plans_have_ended():
            self._repair(float("inf"))
            assert not (left := [plan.get("status") for plan in self._open_plans()]), f"a plan does not end: {left}"
            return True

        def nothing_is_left():
            assert not (left := referee.leftovers()), "; ".join(left)
            return True

        try:
            self._await_health()  # A plan's repair waits for the pods of a controller that is backing off.
            eventually(plans_have_ended, 120)
            self._await_health()
            eventually(nothing_is_left, 45)
            assert_no_room_is_reserved(self.cluster, 60)
        except AssertionError as error:
            return [str(error)]
        return []

    def _await_health(self):
        def is_healthy():
            self._repair(float("inf"))
            pods = [(pod["metadata"]["labels"]["app"], is_ready(pod)) for pod in self.cluster.list("Pod")]
            workloads = self.cluster.list("Deployment") + self.cluster.list("StatefulSet")
            wanted = Counter({(each["metadata"]["name"], True): each["spec"]["replicas"] for each in workloads})
            for app, _ in wanted - Counter((app, True) for app, _ in pods):
                self._wake_controller(app)
            assert Counter(pods) == wanted, f"pods, by app and readiness, are {Counter(pods)} and not {wanted}"
            return http_get(f"{self._operator.metrics_url}/readyz")

        eventually(is_healthy, 120)

    def _wake_controller(self, app):
        """One that a quota has refused backs off for up to 17 minutes, and is not told when the quota goes."""
        touch = {"metadata": {"annotations": {"woken": str(int(time.monotonic()))}}}
        kind = "StatefulSet" if _kind(app) == "StatefulSet" else "ReplicaSet"
        for each in self.cluster.list(kind):
            if each["spec"]["selector"]["matchLabels"]["app"] == app:
                with _unless_too_late():
                    self.cluster.patch(kind, each["metadata"]["name"], touch)


def assert_no_room_is_reserved(cluster, timeout):
    """A reservation is in the operator's memory. It shows in that a pod which fills a node's free room is not bound."""
    free = {
        node["metadata"]["name"]: parse_quantity(node["status"]["allocatable"]["cpu"]) for node in cluster.list("Node")
    }
    for pod in filter(holds_room, cluster.list("Pod")):
        free[pod["spec"]["nodeName"]] -= parse_quantity(pod["spec"]["containers"][0]["resources"]["requests"]["cpu"])
    for node, cpu in free.items():
        cluster.create(o.pod(f"probe-{node}", cpu, app="probe", nodeSelector={"kubernetes.io/hostname": node}))

    def all_are_bound():
        waiting = [name for name, node in cluster.placement("app=probe").items() if not node]
        assert not waiting, f"free room is refused to {', '.join(waiting)}"
        return True

    try:
        eventually(all_are_bound, timeout)
    finally:
        for node in free:
            cluster.delete("Pod", f"probe-{node}", gracePeriodSeconds=0)


def _kind(app):
    return "StatefulSet" if app.startswith("stateful") else "Deployment"


@contextlib.contextmanager
def _unless_too_late():
    """What an event aims at may have gone meanwhile."""
    try:
        yield
    except RefusedError as error:
        if error.status != 404:
            raise
