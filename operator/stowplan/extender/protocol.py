"""The messages and verbs of kube-scheduler's extender API. Only the few fields that we use are decoded."""

from collections.abc import Collection
from typing import Annotated

import msgspec

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=253)]
NO_LEADER = "no replica of Stowplan is ready to place pods"


class _Object(msgspec.Struct, rename="camel", gc=False):
    """A Kubernetes object, whose keys are in camelCase."""


class _Envelope(msgspec.Struct, rename="pascal", gc=False):
    """A message of the extender API, whose keys are capitalised."""


class Metadata(_Object):
    name: Name
    namespace: Name = "default"
    uid: str = ""


class PodSpec(_Object):
    scheduler_name: str = "default-scheduler"


class PodStatus(_Object):
    nominated_node_name: str = ""


class PodRef(_Object):
    metadata: Metadata
    spec: PodSpec = msgspec.field(default_factory=PodSpec)
    status: PodStatus = msgspec.field(default_factory=PodStatus)

    @property
    def key(self) -> str:
        return f"{self.metadata.namespace}/{self.metadata.name}"


class _NodeRef(_Object):
    metadata: Metadata


class NodeList(_Object):
    items: list[msgspec.Raw] | None = None

    def by_name(self) -> dict[str, msgspec.Raw]:
        return {msgspec.json.decode(item, type=_NodeRef).metadata.name: item for item in self.items or ()}


class Args(_Envelope):
    """For /filter and /prioritize. A scheduler sends whole `nodes` unless it is `nodeCacheCapable`."""

    pod: PodRef
    nodes: NodeList | None = None
    node_names: msgspec.Raw = msgspec.Raw(b"null")

    @classmethod
    def of(cls, pod: PodRef, names: Collection[str]) -> "Args":
        return cls(pod, node_names=msgspec.Raw(msgspec.json.encode(list(names))))


class FilterResult(_Envelope):
    nodes: NodeList | None = None
    node_names: list[str] | None = None
    failed_nodes: dict[str, str] = {}
    failed_and_unresolvable_nodes: dict[str, str] = {}
    error: str = ""


class HostPriority(_Envelope):
    host: str
    score: int


class BindArgs(_Envelope):
    pod_name: Name
    pod_namespace: Name
    pod_uid: str = msgspec.field(name="PodUID")
    node: Name

    @property
    def key(self) -> str:
        return f"{self.pod_namespace}/{self.pod_name}"


class BindResult(_Envelope):
    error: str = ""


class MetaPod(_Envelope):
    uid: str = msgspec.field(name="UID")


class MetaVictims(_Envelope):
    pods: list[MetaPod] | None = None
    violations: int = msgspec.field(default=0, name="NumPDBViolations")


class Victims(_Envelope):
    pods: list[PodRef] | None = None
    violations: int = msgspec.field(default=0, name="NumPDBViolations")

    def as_meta(self) -> MetaVictims:
        return MetaVictims([MetaPod(pod.metadata.uid) for pod in self.pods or ()], self.violations)


class PreemptArgs(_Envelope):
    pod: PodRef
    node_name_to_victims: dict[str, Victims] | None = None
    node_name_to_meta_victims: dict[str, MetaVictims] | None = None


class PreemptResult(_Envelope):
    node_name_to_meta_victims: dict[str, MetaVictims] = {}


class Verbs:
    """The extender's four verbs. These defaults answer when no replica leads.

    Our pods then get an error, so that kube-scheduler tries them again. Other schedulers' pods pass the filter.
    """

    def __init__(self, scheduler_name: str) -> None:
        self._scheduler_name = scheduler_name

    def is_ours(self, pod: PodRef) -> bool:
        return pod.spec.scheduler_name == self._scheduler_name

    async def filter(self, pod: PodRef, nodes: Collection[str]) -> FilterResult:
        return FilterResult(error=NO_LEADER) if self.is_ours(pod) else FilterResult(node_names=list(nodes))

    async def prioritize(self, pod: PodRef, nodes: Collection[str]) -> list[HostPriority]:
        return [HostPriority(node, 0) for node in nodes]

    async def preempt(self, pod: PodRef, candidates: dict[str, MetaVictims]) -> PreemptResult:
        return PreemptResult({} if self.is_ours(pod) else candidates)

    async def bind(self, args: BindArgs) -> BindResult:
        return BindResult(NO_LEADER)
