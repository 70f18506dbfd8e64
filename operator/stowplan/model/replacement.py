"""The requests of the pod that would replace a running one."""

from functools import lru_cache

from stowplan.model.constraints import PodConstraints
from stowplan.model.frozen import Resources, share


@lru_cache(maxsize=16384)
def replacement_requests(pod: PodConstraints, template: PodConstraints) -> Resources:
    """A container that was shrunk in place comes back at its template's size.

    One that was grown keeps its size, since it may be grown again, and so do sidecars that a webhook injects.
    """
    total, own = dict(pod.requests), dict(pod.containers)
    for container, asked in template.containers:
        for name, amount in asked.items() if container in own else ():
            if (more := amount - own[container].get(name, 0)) > 0:
                total[name] = total.get(name, 0) + more
    return share(total)
