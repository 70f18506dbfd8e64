"""Label selectors, node selectors, taints and tolerations, matched as Kubernetes matches them."""

import re
from collections.abc import Mapping

from stowplan.model.frozen import Value

_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")


def _beyond(operator: str, value: str, limit: str) -> bool:
    if not (_INTEGER.fullmatch(value) and _INTEGER.fullmatch(limit)):
        return False
    return int(value) > int(limit) if operator == "Gt" else int(value) < int(limit)


class Requirement(Value, frozen=True):
    """One condition on a label. The operator is In, NotIn, Exists, DoesNotExist, Gt or Lt."""

    key: str
    operator: str
    values: frozenset[str] = frozenset()

    def matches(self, labels: Mapping[str, str]) -> bool:
        value = labels.get(self.key)
        if self.operator == "In":
            return value in self.values
        if self.operator == "NotIn":
            return value not in self.values
        if self.operator == "DoesNotExist":
            return value is None
        if value is None:
            return False
        return self.operator == "Exists" or any(_beyond(self.operator, value, limit) for limit in self.values)

    def __str__(self) -> str:
        values = sorted(self.values)
        listed = ",".join(values if len(values) <= 4 else [*values[:3], "..."])
        if self.operator in ("In", "NotIn") and len(values) != 1:
            return f"{self.key} {self.operator.lower()} ({listed})"
        if self.operator == "DoesNotExist":
            return f"!{self.key}"
        return self.key + {"In": "=", "NotIn": "!=", "Gt": ">", "Lt": "<", "Exists": ""}[self.operator] + listed


class Selector(Value, frozen=True):
    """Matches labels that meet all of its requirements."""

    requirements: tuple[Requirement, ...] = ()

    def matches(self, labels: Mapping[str, str]) -> bool:
        for requirement in self.requirements:  # noqa: SIM110 - a generator would triple the time of this hot loop
            if not requirement.matches(labels):
                return False
        return True

    def __str__(self) -> str:
        return "nothing" if self == NOTHING else ",".join(map(str, self.requirements)) or "everything"


EVERYTHING = Selector()
NOTHING = Selector((Requirement("", "In"),))


def selector_of(labels: Mapping[str, str]) -> Selector:
    """The selector that asks for exactly these labels."""
    return Selector(tuple(Requirement(key, "In", frozenset([value])) for key, value in sorted(labels.items())))


class NodeTerm(Value, frozen=True):
    """Conditions on a node's labels and on its name."""

    labels: Selector = EVERYTHING
    fields: Selector = EVERYTHING

    def matches(self, name: str, labels: Mapping[str, str]) -> bool:
        return self.labels.matches(labels) and self.fields.matches({"metadata.name": name})

    def __str__(self) -> str:
        return ",".join(str(part) for part in (self.labels, self.fields) if part.requirements)


class NodeSelector(Value, frozen=True):
    """Matches a node that meets any of its terms."""

    terms: tuple[NodeTerm, ...]

    def matches(self, name: str, labels: Mapping[str, str]) -> bool:
        return any(term.matches(name, labels) for term in self.terms)

    def __str__(self) -> str:
        return " or ".join(map(str, self.terms)) or "nothing"


class Taint(Value, frozen=True):
    key: str
    value: str = ""
    effect: str = "NoSchedule"

    def __str__(self) -> str:
        return f"{self.key}={self.value}:{self.effect}" if self.value else f"{self.key}:{self.effect}"


class Toleration(Value, frozen=True):
    key: str = ""
    operator: str = "Equal"
    value: str = ""
    effect: str = ""

    def tolerates(self, taint: Taint) -> bool:
        if self.effect not in ("", taint.effect) or self.key not in ("", taint.key):
            return False
        if self.operator in ("Gt", "Lt"):
            return _beyond(self.operator, taint.value, self.value)
        return self.operator == "Exists" or (self.operator == "Equal" and self.value == taint.value)


class NodeFilter(Value, frozen=True):
    """All that a pod asks of a node's labels and taints. Pods with equal filters have the same nodes to choose from."""

    selector: Selector = EVERYTHING
    affinity: NodeSelector | None = None
    tolerations: tuple[Toleration, ...] = ()

    def selects(self, name: str, labels: Mapping[str, str]) -> bool:
        return self.selector.matches(labels) and (self.affinity is None or self.affinity.matches(name, labels))

    def as_selectors(self) -> tuple[NodeSelector, ...]:
        return NodeSelector((NodeTerm(self.selector),)), *([self.affinity] if self.affinity else [])

    def tolerates(self, taint: Taint) -> bool:
        return any(toleration.tolerates(taint) for toleration in self.tolerations)

    def barring(self, taints: tuple[Taint, ...]) -> Taint | None:
        """The first of these taints that keeps the pod away."""
        for taint in taints:
            if taint.effect != "PreferNoSchedule" and not self.tolerates(taint):
                return taint
        return None
