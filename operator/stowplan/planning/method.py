"""Lets a paper's method plan a cluster, or says in the words of Kubernetes why it cannot."""

from collections.abc import Iterator

from stowplan_optimizer import methods
from stowplan_optimizer.errors import InputError
from stowplan_optimizer.instance import Instance, build_instance
from stowplan_optimizer.methods.features import Feature, features_of
from stowplan_optimizer.problem import Problem

_OWN_MARGINS = "the spread of replicas that plans keep without --tight"
_IN_A_CLUSTER = {
    Feature.VECTORS: "more than one scarce resource",
    Feature.CURVES: "day curves",
    Feature.WAVES: "day curves",
    Feature.HOST_TYPES: "nodes that differ in price or in free room",
    Feature.OPTIONAL: "waiting pods that compete for room",
    Feature.EXTRAS: "pods beyond a gang's minimum",
    Feature.ELIGIBILITY: "pods that may use only some nodes",
    Feature.MOVE_LIMIT: "a limit on moves",
    Feature.ANTI_COLLOCATION: "replicas that avoid each other's nodes",
    Feature.LIMITS: f"anti-affinity between workloads or by zone, or {_OWN_MARGINS}",
    Feature.SPREADS: "topology spread constraints",
    Feature.AFFINITIES: "pod affinity",
}


def stated_for(name: str, problem: Problem) -> Problem:
    """The problem without what the method lacks and a plan can do without. Raises `InputError` if more is lacking.

    The planner weighs every move again, so a method need not know what moves cost.
    """
    takes = methods.find(name).takes
    if takes >= set(Feature):
        return problem
    instance = build_instance(problem)
    implied = set() if Feature.VECTORS in takes else set(_implied_resources(instance))
    free = {} if Feature.MOVE_COSTS in takes else {"move_cost": 0.0}
    services = [
        service.model_copy(
            update={
                "items": [
                    item.model_copy(update=free | {"size": {k: v for k, v in item.size.items() if k not in implied}})
                    for item in service.items
                ]
            }
        )
        for service in problem.services
    ]
    problem = problem.model_copy(update={"services": services})
    if lacking := (features := features_of(build_instance(problem))) - takes:
        words = dict.fromkeys(_IN_A_CLUSTER.get(each, each.value) for each in Feature if each in lacking)
        able = [each.name for each in methods.METHODS.values() if features <= each.takes]
        raise InputError(
            f"the method {name} cannot express this cluster, which has {'; '.join(words)}. Use {' or '.join(able[:3])}"
        )
    return problem


def _implied_resources(instance: Instance) -> Iterator[str]:
    """Those of which no pod takes a greater share of any node than it does of one other resource."""
    if instance.has_curves or instance.has_waves or not instance.resources:
        return
    room = instance.capacity[instance.capacity.any(axis=1)]
    least, most = (instance.size / side.clip(1e-100) for side in (room.max(0, initial=0), room.min(0, initial=1e300)))
    scarcest = int((instance.count @ least[: len(instance.count)]).argmax())
    for number, resource in enumerate(instance.resources):
        if number != scarcest and (most[:, number] <= least[:, scarcest]).all():
            yield resource
