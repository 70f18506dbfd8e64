"""The cycle for arrivals on a clock of the test's own, with bindings that show at once."""

from msgspec.structs import replace

from stowplan.cluster.parse import parse_object
from stowplan.planner.arrivals import Arrivals, Ledger
from tests import builders as b


def service(name, size, **spec):
    component = {"name": name, "selector": b.selector(name), "minReplicas": size}
    return b.resource(
        "stowplan.dev/v1alpha1", "ElasticService", name, "default", spec={"components": [component], **spec}
    )


def pod_set(name, size, cpu=1, *, spec=None, **options):
    return [
        service(name, size, **(spec or {})),
        [b.pod(f"{name}-{i}", None, cpu, app=name, owner=None, **options) for i in range(size)],
    ]


def job(name, node=None, cpu=1):
    return b.pod(name, node, cpu, owner=None)


class World:
    def __init__(self, *objects, **options):
        self.now = 0.0
        self.admissions = []
        self.ledger = Ledger(scheduler_name="default-scheduler", scheduler_checks=False)
        self.arrivals = Arrivals(self.ledger, lambda: self.now, on_admitted=self.admissions.append, **options)
        self.put(*objects)

    def put(self, *objects):
        for item in b.flatten(objects):
            self.ledger.put(parse_object(item))

    def delete(self, name):
        self.ledger.remove(self.ledger.state.pods[f"default/{name}"])

    def plan(self, solve=lambda request: None):
        """What is promised, by pod name. Without `solve`, it is as if the solver had crashed."""
        self.now += 1
        self.arrivals.tick()
        self.arrivals.run(solve)
        return {promise.pod.name: promise.node for promise in self.ledger.promises.values()}

    def bind(self, **options):
        planned = self.plan(**options)
        for promise in list(self.ledger.promises.values()):
            self.ledger.put(replace(promise.pod, node_name=promise.node, phase="Running"))
        return planned

    def why(self, name):
        return self.arrivals.verdict(self.ledger.pending[f"default/{name}"])
