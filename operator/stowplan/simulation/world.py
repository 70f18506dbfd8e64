"""The in-memory cluster: a clock, nodes and pods, and the controllers and kubelets that act on them."""

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
from msgspec.structs import replace

from stowplan.groups.forecast.lifetimes import EXPECTED_DURATION
from stowplan.groups.prices import PRICE_ANNOTATION, node_price
from stowplan.model.constraints import HOSTNAME, ZONE
from stowplan.model.frozen import share
from stowplan.model.objects import Node, Pod, Record, Workload
from stowplan.simulation.fleet import Fleet
from stowplan.simulation.meter import Meter
from stowplan.simulation.script import POOL, App, Event, Scale, Script, Start


@dataclass(eq=False, slots=True)
class SimulatedPod:
    """One replica, which outlives evictions: `pod` is its current Pod. `ends` is set when it is first bound."""

    app: App
    seconds: float
    expected: float | None
    pod: Pod
    since: float
    row: int | None = None
    ends: float | None = None


class World:
    """The simulated cluster: a queue of timed events, and the nodes and pods that they change.

    `on_put` and `on_remove` feed a scheduler as an informer would. Until `begin`, nodes and pods start with no delay.
    """

    def __init__(self, script: Script) -> None:
        self.script, self.now, self.begun = script, script.epoch, False
        self.fleet = Fleet(script.pools)
        self.meter = Meter(script)
        self.nodes: dict[int, Node] = {}
        self.rows: dict[str, int] = {}
        self.on_node: dict[int, dict[SimulatedPod, None]] = defaultdict(dict)
        self.waiting: dict[SimulatedPod, None] = {}
        self.by_pod: dict[str, SimulatedPod] = {}
        self.empty_since: dict[int, float] = {}
        self.changes = 0  # grows whenever a pod or a node comes or goes
        self.on_put: Callable[[Record], object] = lambda record: None
        self.on_remove: Callable[[Record], object] = lambda record: None
        self.deletion_cost: Callable[[SimulatedPod], int] = lambda replica: 0
        self._replicas: dict[App, dict[SimulatedPod, None]] = defaultdict(dict)
        self._jobs: dict[App, Workload] = {}
        self._alarms: list[tuple[float, int, Callable[[], object]]] = []
        self._alarm_numbers, self._pod_numbers, self._node_numbers = count(), count(1), count(1)
        self._random = random.Random(script.seed)
        for event in script.events:
            self.at(script.epoch + event.at, partial(self._happen, event))

    def at(self, time: float, action: Callable[[], object] = lambda: None) -> None:
        """With no action, this only has the scheduler and the autoscaler look at the cluster then."""
        heapq.heappush(self._alarms, (max(time, self.now), next(self._alarm_numbers), action))

    def _after(self, delay: float, action: Callable[[], object]) -> None:
        if self.begun and delay:
            self.at(self.now + delay, action)
        else:
            action()

    def advance(self, until: float) -> bool:
        """Go on to the next moment at which anything happens. False if that is later than `until`."""
        if not self._alarms or self._alarms[0][0] > until:
            return False
        self.now = self._alarms[0][0]
        self.meter.advance(self.now)
        while self._alarms and self._alarms[0][0] <= self.now:
            heapq.heappop(self._alarms)[2]()
        return True

    def begin(self) -> None:
        self.begun = self.meter.counting = True

    # Nodes

    def boot(self, row: int) -> None:
        """Start the node that has been added to the fleet. It is paid for from now on."""
        pool = self.script.pools[self.fleet.pool[row]]
        name = f"{pool.name}-{next(self._node_numbers)}"
        labels = {HOSTNAME: name, POOL: pool.name, ZONE: f"zone-{self.fleet.zone[row] + 1}"}
        price = {} if pool.price is None else {PRICE_ANNOTATION: repr(pool.price)}
        node = self.nodes[row] = Node(name, pool.allocatable, share(labels), share(price), uid=name, created=self.now)
        self.rows[name] = row
        self.meter.node_added(row, node, node_price(node, self.script.policy))
        self._after(self.script.pace.boot_time, partial(self._join, row))

    def is_booting(self) -> bool:
        return len(self.nodes) > int(np.count_nonzero(self.fleet.ready))

    def remove_node(self, row: int) -> None:
        for replica in list(self.on_node[row]):
            self.evict(replica)
        node = self.nodes.pop(row)
        del self.rows[node.name], self.empty_since[row]
        self.fleet.remove(row)
        self.meter.node_removed(row)
        self.changes += 1
        self.on_remove(node)

    def _join(self, row: int) -> None:
        self.fleet.ready[row] = True
        self._emptied(row)
        self.changes += 1
        self.on_put(self.nodes[row])

    def _emptied(self, row: int) -> None:
        self.empty_since[row] = self.now
        self.at(self.now + self.script.pace.idle_time)

    # Pods

    def bind(self, replica: SimulatedPod, row: int) -> None:
        if not self.fleet.admits(replica.app, row):
            raise RuntimeError(f"pod {replica.pod.name} was bound to {self.nodes[row].name}, which cannot take it")
        del self.waiting[replica]
        self.empty_since.pop(row, None)
        replica.row, self.on_node[row][replica] = row, None
        self.fleet.put(replica.app, row)
        self.meter.pod_bound(replica.app, row, self.now - replica.since)
        self.changes += 1
        if replica.ends is None:
            replica.ends = self.now + replica.seconds
            self.at(replica.ends, partial(self._end, replica, replica.ends))
        replica.pod = replace(replica.pod, node_name=self.nodes[row].name, started=self.now)
        if self.begun and self.script.pace.pod_start_time:
            self.on_put(replica.pod)
        self._after(self.script.pace.pod_start_time, partial(self._become_ready, replica, replica.pod))

    def evict(self, replica: SimulatedPod) -> None:
        """Its controller makes a new pod at once."""
        self._delete_pod(replica)
        if replica.app.batch:
            replica.ends = None
        self._create_pod(replica)

    def move(self, replica: SimulatedPod, row: int) -> None:
        self.evict(replica)
        self.bind(replica, row)
        self.meter.moved()

    def _become_ready(self, replica: SimulatedPod, pod: Pod) -> None:
        if replica.pod is pod and replica.row is not None:
            replica.pod = replace(pod, phase="Running", ready=True)
            self.meter.pod_ready(replica.app)
            self.on_put(replica.pod)

    def _create_pod(self, replica: SimulatedPod) -> None:
        template = replica.app.template
        name, annotations = f"{template.labels['app']}-{next(self._pod_numbers)}", template.annotations
        if replica.expected is not None:
            done = 0.0 if replica.ends is None else replica.seconds - (replica.ends - self.now)
            annotations = share({**annotations, EXPECTED_DURATION: f"{max(0, replica.expected - done):.0f}s"})
        key = f"{template.namespace}/{name}"
        replica.pod = replace(template, key=key, name=name, uid=name, annotations=annotations, created=self.now)
        replica.since, self.waiting[replica], self.by_pod[key] = self.now, None, replica
        self.meter.pod_created(replica.app)
        self.changes += 1
        self.on_put(replica.pod)

    def _delete_pod(self, replica: SimulatedPod) -> None:
        row, replica.row = replica.row, None
        del self.by_pod[replica.pod.key]
        if row is None:
            del self.waiting[replica]
            self.meter.pod_gave_up(replica.app, self.now - replica.since)
        else:
            del self.on_node[row][replica]
            self.fleet.put(replica.app, row, -1)
            self.meter.pod_left(replica.app, row, was_ready=replica.pod.ready)
            if not self.on_node[row]:
                self._emptied(row)
        self.changes += 1
        self.on_remove(replica.pod)

    # Controllers

    def _happen(self, event: Event) -> None:
        if isinstance(event, Scale):
            self._scale(event.app, event.replicas)
        elif isinstance(event, Start):
            self._start(event)
        else:
            own = (row for row in self.nodes if event.pool in (None, self.nodes[row].labels[POOL]))
            busy = [row for row in own if self.on_node[row]]
            for row in self._random.sample(busy, min(event.nodes, len(busy))):
                self.remove_node(row)

    def _scale(self, app: App, replicas: int) -> None:
        if app.workload:
            self.on_put(replace(app.workload, replicas=replicas))
        own = self._replicas[app]
        for _ in range(replicas - len(own)):
            self._add(app, math.inf, None)
        for replica in sorted(own, key=self._scale_down_order)[: len(own) - replicas]:
            self._delete_pod(replica)
            del own[replica]

    def _scale_down_order(self, replica: SimulatedPod) -> tuple[float, ...]:
        """As a ReplicaSet deletes: pending, unready, low deletion cost, most replicas on the same node, newest."""
        if replica.row is None:
            return (-1, -replica.since)
        alike = sum(other.app is replica.app for other in self.on_node[replica.row])
        return replica.pod.ready, self.deletion_cost(replica), -alike, -replica.since

    def _start(self, event: Start) -> None:
        app = event.app
        if app.workload:
            self._jobs[app] = replace(app.workload, replicas=event.count, started=self.now)
            self.on_put(self._jobs[app])
            if app.group:
                self.on_put(app.group.resource)
        for _ in range(event.count):
            self._add(app, event.seconds, event.expected)

    def _add(self, app: App, seconds: float, expected: float | None) -> None:
        replica = SimulatedPod(app, seconds, expected, app.template, self.now)
        self._replicas[app][replica] = None
        self._create_pod(replica)

    def _end(self, replica: SimulatedPod, ends: float) -> None:
        if replica.ends != ends:  # Its node failed, and it has started again.
            return
        app, replica.ends = replica.app, None
        self._delete_pod(replica)
        del self._replicas[app][replica]
        if (job := self._jobs.get(app)) and self._replicas[app]:
            self.on_put(replace(job, replicas=len(self._replicas[app])))
        elif job:
            self.on_put(replace(job, replicas=0, completed=self.now))
            self.on_remove(self._jobs.pop(app))
            if app.group:
                self.on_remove(app.group.resource)
