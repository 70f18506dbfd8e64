"""A pod's effective requests, as kube-scheduler works them out."""

from collections.abc import Callable

from stowplan.model import quantity
from stowplan.model.constraints import Sizing
from stowplan.model.frozen import Resources, share
from stowplan.model.parse import wire

Amounts = dict[str, int]


def effective_requests(spec: wire.PodSpec, status: wire.PodStatus, *, infeasible: bool) -> Resources:
    """`infeasible` says that the kubelet has refused a resize, so that the spec no longer counts."""
    total = {} if infeasible else _over_containers(spec, _asked)
    total = _larger(total, *_held(spec, status, infeasible))
    total |= _pod_level(spec, status, total, infeasible)
    total = _sum(total, quantity.exact(spec.overhead, "spec.overhead"))
    return share({**quantity.rounded(total), "pods": 1})


def by_container(spec: wire.PodSpec) -> tuple[tuple[str, Resources], ...]:
    """The requests that can be resized in place: each container's and sidecar's, and the pod's own under no name."""
    sidecars = [each for each in spec.init_containers or () if each.restart_policy == "Always"]
    resizable = [*(spec.containers or ()), *sidecars, *([wire.Container("", spec.resources)] if spec.resources else ())]
    return tuple((each.name or "", share(quantity.rounded(_asked(each, "spec")))) for each in resizable)


def sizing(spec: wire.PodSpec) -> Sizing:
    def limits(container: wire.Container) -> Resources:
        return share(quantity.rounded(quantity.exact((container.resources or wire.Requirements()).limits, "spec")))

    sidecars = [each for each in spec.init_containers or () if each.restart_policy == "Always"]
    init = (each for each in spec.init_containers or () if each.restart_policy != "Always")
    return Sizing(
        tuple((each.name or "", found) for each in (*(spec.containers or ()), *sidecars) if (found := limits(each))),
        tuple(each.name or "" for each in sidecars),
        tuple((share(quantity.rounded(_asked(each, "spec"))), limits(each)) for each in init),
        tuple(each.name or "" for each in spec.init_containers or ()),
    )


def memory_limit(spec: wire.PodSpec) -> int:
    def limits(holder: wire.Container | wire.PodSpec, field: str) -> Amounts:
        return quantity.exact(holder.resources.limits if holder.resources else None, f"{field}.resources.limits")

    return quantity.rounded(_over_containers(spec, limits) | limits(spec, "spec")).get("memory", 0)


def _sum(first: Amounts, second: Amounts) -> Amounts:
    return first | {name: first.get(name, 0) + amount for name, amount in second.items()}


def _larger(*all_amounts: Amounts) -> Amounts:
    result: Amounts = {}
    for amounts in all_amounts:
        result |= {name: amount for name, amount in amounts.items() if amount >= result.get(name, 0)}
    return result


def _asked(container: wire.Container, field: str) -> Amounts:
    """A limit with no request stands for one. The API server does that for pods, but not for templates or files."""
    if container.resources is None:
        return {}
    limits = quantity.exact(container.resources.limits, f"{field}.resources.limits")
    return limits | quantity.exact(container.resources.requests, f"{field}.resources.requests")


def _over_containers(spec: wire.PodSpec, amounts_of: Callable[[wire.Container, str], Amounts]) -> Amounts:
    """The larger of what the pod needs while it starts and while it runs."""
    running: Amounts = {}
    starting: Amounts = {}
    for index, container in enumerate(spec.init_containers or ()):
        with_sidecars = _sum(running, amounts_of(container, f"spec.initContainers[{index}]"))
        if container.restart_policy == "Always":
            running = with_sidecars
        else:
            starting = _larger(starting, with_sidecars)
    for index, container in enumerate(spec.containers or ()):
        running = _sum(running, amounts_of(container, f"spec.containers[{index}]"))
    return _larger(running, starting) if starting else running


def _held(spec: wire.PodSpec, status: wire.PodStatus, infeasible: bool) -> list[Amounts]:
    """What the kubelet has set aside and what it has applied, which differ from the spec during a resize."""
    if status.allocated_resources is not None and status.resources and status.resources.requests is not None:
        return _held_by_pod(status)
    statuses = {each.name: each for each in (status.init_container_statuses or []) + (status.container_statuses or [])}
    if not statuses:
        return []

    def allocated(container: wire.Container, field: str) -> Amounts:
        found = statuses.get(container.name)
        if found and found.allocated_resources is not None:
            return quantity.exact(found.allocated_resources, f"status of {field}: allocatedResources")
        return {} if infeasible else _asked(container, field)

    def applied(container: wire.Container, field: str) -> Amounts:
        found = statuses.get(container.name)
        if found and found.resources and found.resources.requests is not None:
            return quantity.exact(found.resources.requests, f"status of {field}: resources.requests")
        return allocated(container, field)

    return [_over_containers(spec, allocated), _over_containers(spec, applied)]


def _held_by_pod(status: wire.PodStatus) -> list[Amounts]:
    return [
        quantity.exact(status.allocated_resources, "status.allocatedResources"),
        quantity.exact(status.resources.requests if status.resources else None, "status.resources.requests"),
    ]


def _pod_level(spec: wire.PodSpec, status: wire.PodStatus, of_containers: Amounts, infeasible: bool) -> Amounts:
    if spec.resources is None:
        return {}
    limits = quantity.exact(spec.resources.limits, "spec.resources.limits")
    asked = {name: amount for name, amount in limits.items() if name not in of_containers}
    asked |= quantity.exact(spec.resources.requests, "spec.resources.requests")
    if asked and status.resources is not None:
        asked = _larger({} if infeasible else asked, *_held_by_pod(status))
    return {
        name: amount for name, amount in asked.items() if name in ("cpu", "memory") or name.startswith("hugepages-")
    }
