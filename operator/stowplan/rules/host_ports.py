"""No two pods on a node use the same host port."""

from collections import defaultdict

from msgspec.structs import replace

from stowplan.model.constraints import HostPort
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule, Remedy
from stowplan.translation import NODE, PodClass, ProblemBuilder

_ADVICE = "use a Service instead of the host port"


class HostPortsRule(PlacementRule):
    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for port in pod.constraints.ports:
            for other in self.index.pods_on(node.key):
                if any(port.clashes(taken) for taken in other.constraints.ports):
                    return Refusal("host-port", f"the host port {port} is taken", blocker=other.key, advice=_ADVICE)
        return None

    def constrain(self, builder: ProblemBuilder) -> None:
        users: dict[int, dict[HostPort, list[PodClass]]] = defaultdict(lambda: defaultdict(list))
        for each in builder.classes:
            for port in dict.fromkeys(each.sample.constraints.ports):
                users[port.port][port].append(each)
        if not users:
            return

        def clashing(port: HostPort) -> list[PodClass]:
            others = users.get(port.port, {})
            return list(dict.fromkeys(each for other in others if port.clashes(other) for each in others[other]))

        for same_number in users.values():
            for port, classes in same_number.items():
                builder.keep_apart(classes, clashing(port), NODE)
        for port, node in {(port, node) for pod, node in builder.fixed for port in pod.constraints.ports}:
            builder.close(clashing(port), NODE, [node])

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        if refusal.rule != "host-port":
            return None
        return Remedy("give it another host port", replace(pod.constraints, ports=()))
