"""The cycle for arrivals on a clock of the test's own, with bindings that show at once."""

from msgspec.structs import replace

from stowplan.model.parse import parse_object
from stowplan.scheduling import Arrivals, SchedulerCache
from tests import builders as b


def service(name, size, **spec):
    component = {"name": name, "selector": b.selector(name), "minReplicas": size}
    return b.resource(
        "stowplan.dev/v1alpha1", "ElasticService", name, "default", spec={"components": [component], **spec}
    )


def pod_group(name, size, cpu=1, *, spec=None, **options):
    return [
        service(name, size, **(spec or {})),
        [b.pod(f"{name}-{i}", None, cpu, app=name, owner=None, **options) for i in range(size)],
    ]


def job(name, node=None, cpu=1):
    return b.pod(name, node, cpu, owner=None)


class World:
    def __init__(self, *objects, **options):
        self.now = 0.0
        self.gangs = []
        self.cache = SchedulerCache(scheduler_name="default-scheduler", scheduler_checks=False)
        self.arrivals = Arrivals(self.cache, lambda: self.now, on_admitted=self.gangs.append, **options)
        self.put(*objects)

    def put(self, *objects):
        for item in b.flatten(objects):
            self.cache.put(parse_object(item))

    def delete(self, name):
        self.cache.remove(self.cache.state.pods[f"default/{name}"])

    def plan(self, solve=lambda request: None):
        """What is promised, by pod name. Without `solve`, it is as if the solver had crashed."""
        self.now += 1
        self.arrivals.tick()
        self.arrivals.run(solve)
        return {assumed.pod.name: assumed.node for assumed in self.cache.assumed_pods.values()}

    def bind(self, **options):
        planned = self.plan(**options)
        for assumed in list(self.cache.assumed_pods.values()):
            self.cache.put(replace(assumed.pod, node_name=assumed.node, phase="Running"))
        return planned

    def why(self, name):
        return self.arrivals.why_waiting(self.cache.pending[f"default/{name}"])
