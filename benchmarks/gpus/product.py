"""Stowplan's own scheduling cycle and planner, fed with Kubernetes objects. GPUs are shareable DRA devices."""

import time
from typing import Any

from benchmarks.gpus.audit import Audit, Place
from benchmarks.gpus.trace import CARD, Job, Machine
from stowplan.model.objects import Record
from stowplan.model.parse import parse_object
from stowplan.plan.step import Bind, Move
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.scheduling import Arrivals, SchedulerCache
from stowplan.scheduling.assumed import Reservation

MOST_MOVES = 8  # for one pod
_DRA, _DRIVER, _MODEL = "resource.k8s.io/v1", "gpu.nvidia.com", "nvidia.com/gpu.product"
_READY = [{"type": "Ready", "status": "True"}]
_SETTINGS = PlanSettings(
    scheduler_name="stowplan", consolidate=False, max_moves=MOST_MOVES, iterations=5, threads=1, prove=False
)


class Stowplan:
    """With `plans`, the planner is asked whenever a pod with several GPUs finds no room."""

    def __init__(self, audit: Audit, listed: list[Job], *, plans: bool = False) -> None:
        self.moves, self._audit, self._plans = 0, audit, plans
        self._cache = SchedulerCache(scheduler_name="stowplan", scheduler_checks=False, wall_clock=lambda: 0.0)
        self._reserved: dict[str, Reservation] = {}
        self._arrivals = Arrivals(
            self._cache, lambda: 0.0, on_admitted=lambda gang: None, match_reservations=lambda pods: self._reserved
        )
        self._position = {each.name: position for position, each in enumerate(audit.machines)}
        self._objects: dict[int, list[Record]] = {}
        policy = {"spread": "Ignore", "headroom": {"survive": "None"}}
        self._put(_object("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec=policy))
        self._put(
            _object(
                _DRA,
                "DeviceClass",
                "gpu",
                spec={"selectors": [{"cel": {"expression": f"device.driver == '{_DRIVER}'"}}]},
            )
        )
        for machine in audit.machines:
            self._put(_node(machine))
            self._put(_slice(machine))
        for job in {(job.cards, job.part): job for job in listed if job.cards}.values():
            self._put(_object(_DRA, "ResourceClaimTemplate", _template(job), spec={"spec": _claim_spec(job)}))

    def arrive(self, number: int, job: Job) -> None:
        self._create(number, job)
        if self._bind(number, job):
            return
        self._audit.refuse(job)
        if self._plans and job.cards > 1:
            self._carry_out_a_plan(number, job)
        if number not in self._audit.running:
            self._delete(number)

    def leave(self, number: int) -> None:
        self._audit.end(number)
        self._delete(number)

    def _carry_out_a_plan(self, number: int, job: Job) -> None:
        steps = plan(self._cache.snapshot(), _SETTINGS, now=0.0, clock=time.monotonic).steps
        self._delete(number)  # It comes back at its turn. The operator holds it by a reservation meanwhile.
        for step in steps:
            if isinstance(step, Move | Bind):
                own = int(step.pod.rpartition("-")[2])
                moved = job if own == number else self._audit.running[own][0]
                if isinstance(step, Move):
                    self.moves += 1
                    self.leave(own)
                self._create(own, moved)
                self._reserved = {f"pod-{own}": Reservation("plan", step.target)}
                if not self._bind(own, moved) or self._audit.running[own][1].node != self._position[step.target]:
                    raise AssertionError(f"{step} could not be carried out")
                self._reserved = {}

    def _create(self, number: int, job: Job) -> None:
        made = [_claim(number, job)] if job.cards else []
        self._objects[number] = [self._put(each) for each in (*made, _pod(number, job))]

    def _delete(self, number: int) -> None:
        for record in reversed(self._objects.pop(number, ())):
            self._cache.remove(record)

    def _bind(self, number: int, job: Job) -> bool:
        """Run the cycle, and write what it decides as the API server would show it."""
        self._arrivals.run()
        if (assumed := self._cache.assumed_pods.get(f"default/pod-{number}")) is None:
            return False
        cards = tuple(int(each.device.rpartition("-")[2]) for each in self._cache.state.devices.given(assumed.pod))
        self._audit.start(number, job, Place(self._position[assumed.node], cards))
        made = [_claim(number, job, assumed.node, cards)] if job.cards else []
        self._objects[number] = [self._put(each) for each in (*made, _pod(number, job, assumed.node))]
        return True

    def _put(self, document: dict[str, Any]) -> Record:
        record = parse_object(document)
        assert record
        self._cache.put(record)
        return record


def _object(api: str, kind: str, name: str, metadata: dict[str, Any] | None = None, **fields: Any) -> dict[str, Any]:
    return {"apiVersion": api, "kind": kind, "metadata": {"name": name, "uid": name, **(metadata or {})}, **fields}


def _node(machine: Machine) -> dict[str, Any]:
    labels = {"kubernetes.io/hostname": machine.name, _MODEL: machine.model}
    room = {"cpu": f"{machine.cpu}m", "memory": f"{machine.memory}Mi", "pods": "250"}
    return _object("v1", "Node", machine.name, {"labels": labels}, status={"allocatable": room, "conditions": _READY})


def _slice(machine: Machine) -> dict[str, Any]:
    card = {
        "allowMultipleAllocations": True,
        "capacity": {"memory": {"value": str(CARD)}},
        "attributes": {"type": {"string": "gpu"}},
    }
    pool = {"name": machine.name, "generation": 1, "resourceSliceCount": 1}
    devices = [{"name": f"gpu-{number}", **card} for number in range(machine.cards)]
    return _object(
        _DRA,
        "ResourceSlice",
        machine.name,
        spec={"driver": _DRIVER, "nodeName": machine.name, "pool": pool, "devices": devices},
    )


def _template(job: Job) -> str:
    return f"{job.cards}-of-{job.part}"


def _claim_spec(job: Job) -> dict[str, Any]:
    exactly = {"deviceClassName": "gpu", "count": job.cards, "capacity": {"requests": {"memory": str(job.part)}}}
    return {"devices": {"requests": [{"name": "gpu", "exactly": exactly}]}}


def _claim(number: int, job: Job, node: str = "", cards: tuple[int, ...] = ()) -> dict[str, Any]:
    name = f"pod-{number}"
    owner = {"apiVersion": "v1", "kind": "Pod", "name": name, "uid": name, "controller": True}
    metadata = {"ownerReferences": [owner], "annotations": {"resource.kubernetes.io/pod-claim-name": "gpu"}}
    share = {
        "request": "gpu",
        "driver": _DRIVER,
        "pool": node,
        "shareID": name,
        "consumedCapacity": {"memory": str(job.part)},
    }
    selector = {"nodeSelectorTerms": [{"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}]}
    allocation = {
        "devices": {"results": [share | {"device": f"gpu-{card}"} for card in cards]},
        "nodeSelector": selector,
    }
    status = (
        {"allocation": allocation, "reservedFor": [{"resource": "pods", "name": name, "uid": name}]} if node else {}
    )
    return _object(_DRA, "ResourceClaim", f"{name}-gpu", metadata, spec=_claim_spec(job), status=status)


def _pod(number: int, job: Job, node: str | None = None) -> dict[str, Any]:
    name = f"pod-{number}"
    requests = {"cpu": f"{job.cpu}m", "memory": f"{job.memory}Mi"}
    spec: dict[str, Any] = {
        "schedulerName": "stowplan",
        "nodeName": node,
        "containers": [{"name": "main", "resources": {"requests": requests}}],
    }
    status: dict[str, Any] = {"phase": "Running", "conditions": _READY} if node else {}
    if job.cards:
        spec["resourceClaims"] = [{"name": "gpu", "resourceClaimTemplateName": _template(job)}]
        status["resourceClaimStatuses"] = [{"name": "gpu", "resourceClaimName": f"{name}-gpu"}]
    if job.models:
        terms = [{"matchExpressions": [{"key": _MODEL, "operator": "In", "values": list(job.models)}]}]
        spec["affinity"] = {
            "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}
        }
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": name, "uid": f"of-{name}", "controller": True}
    return _object("v1", "Pod", name, {"ownerReferences": [owner]}, spec=spec, status=status)
