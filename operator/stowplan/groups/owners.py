"""Reads what a RayCluster, a Kubeflow job or a LeaderWorkerSet says of the pods that it has yet to create."""

from typing import Any, NamedTuple

import msgspec

from stowplan.groups.reading import read_spec
from stowplan.groups.topology import TopologyConstraint, of_annotations
from stowplan.model.objects import KUBEFLOW_JOBS, Pod, Resource
from stowplan.model.parse import parse_pod, wire
from stowplan.model.parse.wire import Count
from stowplan_optimizer.errors import InputError


class GangRole(NamedTuple):
    """The pods with this label count only towards their own part of the gang's minimum."""

    label: str
    value: str
    minimum: int


# An MPIJob may create its launcher only once the workers are Ready.
_LAUNCHER = tuple(GangRole(f"training.kubeflow.org/{label}", "launcher", 0) for label in ("job-role", "replica-type"))


class GangOwner(NamedTuple):
    minimum: int | None = None  # the pods that start together
    elastic: bool = False  # whether it also runs with fewer pods than it asks for
    worker: Pod | None = None  # a worker as it will be created
    roles: tuple[GangRole, ...] = ()
    topology: tuple[TopologyConstraint, ...] = ()


class _WorkerGroup(wire.Wire):
    group_name: str | None = None
    replicas: Count | None = None
    min_replicas: Count | None = None
    max_replicas: Count | None = None
    num_of_hosts: Count | None = None
    suspend: bool | None = None

    def pods(self, *, autoscaled: bool) -> int:
        replicas = max(self.min_replicas or 0, 0 if autoscaled else self.replicas or 0)
        replicas = replicas if self.max_replicas is None else min(replicas, self.max_replicas)
        return 0 if self.suspend else replicas * (self.num_of_hosts or 1)


class _RayCluster(wire.Wire):
    worker_group_specs: list[_WorkerGroup] | None = None
    enable_in_tree_autoscaling: bool | None = None


class _Replicas(wire.Wire):
    replicas: Count | None = None


class _Minimum(wire.Wire):
    min_available: Count | None = None
    min_replicas: Count | None = None


class _RunPolicy(wire.Wire):
    scheduling_policy: _Minimum | None = None


class _KubeflowJob(wire.Wire):
    run_policy: _RunPolicy | None = None
    elastic_policy: _Minimum | None = None


class _Template(wire.Wire):
    metadata: dict[str, Any] | None = None
    spec: dict[str, Any] | None = None


class _Templates(wire.Wire):
    worker_template: _Template | None = None


class _LeaderWorkerSet(wire.Wire):
    leader_worker_template: _Templates | None = None


def read_owner(resource: Resource) -> GangOwner:
    annotations = resource.raw["metadata"].get("annotations") or {}
    stated = of_annotations({name: str(value or "") for name, value in annotations.items()})
    return _of_spec(resource)._replace(topology=tuple(stated))


def _of_spec(resource: Resource) -> GangOwner:
    if resource.raw["metadata"].get("deletionTimestamp"):  # The pods that clean up after it must not wait for others.
        return GangOwner(0, elastic=True)
    if resource.kind in KUBEFLOW_JOBS:
        return _of_kubeflow_job(resource)._replace(roles=_LAUNCHER)
    if resource.kind == "RayCluster":
        cluster = read_spec(resource, _RayCluster)
        autoscaled = bool(cluster.enable_in_tree_autoscaling)
        groups = cluster.worker_group_specs or ()
        roles = tuple(
            GangRole("ray.io/group", each.group_name or "", each.pods(autoscaled=autoscaled)) for each in groups
        )
        return GangOwner(1 + sum(role.minimum for role in roles), autoscaled, roles=roles)
    templates = read_spec(resource, _LeaderWorkerSet).leader_worker_template
    if not (templates and (template := templates.worker_template)):
        return GangOwner()
    own = {name: resource.raw["metadata"].get(name) for name in ("name", "namespace")}
    marks = {name: (template.metadata or {}).get(name) for name in ("labels", "annotations")}
    try:
        return GangOwner(worker=parse_pod({"metadata": own | marks, "spec": template.spec or {}}))
    except InputError as error:
        raise InputError(f"{resource.kind} {own['name']}: its workerTemplate: {error}") from None


def _of_kubeflow_job(resource: Resource) -> GangOwner:
    job, field = read_spec(resource, _KubeflowJob), KUBEFLOW_JOBS[resource.kind]
    schema = msgspec.defstruct("Roles", [("roles", dict[str, _Replicas] | None, None)], rename={"roles": field})
    roles: dict[str, _Replicas] = msgspec.structs.astuple(read_spec(resource, schema))[0] or {}
    sizes = {role: 1 if each.replicas is None else each.replicas for role, each in roles.items() if role != "Launcher"}
    policy = job.run_policy.scheduling_policy if job.run_policy else None
    if policy and policy.min_available is not None:
        return GangOwner(min(policy.min_available, sum(sizes.values())), elastic=True)
    if job.elastic_policy and (least := job.elastic_policy.min_replicas) is not None:
        return GangOwner(sum(min(size, least) if role == "Worker" else size for role, size in sizes.items()), True)
    return GangOwner(sum(sizes.values()))
