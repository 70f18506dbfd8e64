"""The extender's messages. Of pods and nodes only a few fields are read, and only those are ever sent on."""

from collections.abc import Collection
from typing import Annotated, Protocol

import msgspec

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=253)]


class _Object(msgspec.Struct, rename="camel", gc=False):
    pass


class _Envelope(msgspec.Struct, rename="pascal", gc=False):
    pass


class PodMetadata(_Object):
    name: Name
    namespace: Name = "default"
    uid: str = ""


class PodSpec(_Object):
    scheduler_name: str = "default-scheduler"


class PodStatus(_Object):
    nominated_node_name: str = ""


class PodRef(_Object):
    metadata: PodMetadata
    spec: PodSpec = msgspec.field(default_factory=PodSpec)
    status: PodStatus = msgspec.field(default_factory=PodStatus)

    @property
    def key(self) -> str:
        return f"{self.metadata.namespace}/{self.metadata.name}"


class _NodeMetadata(_Object):
    name: Name


class _NodeRef(_Object):
    metadata: _NodeMetadata


class NodeList(_Object):
    items: list[msgspec.Raw] | None = None

    def by_name(self) -> dict[str, msgspec.Raw]:
        return {_node(item).metadata.name: item for item in self.items or ()}


_node = msgspec.json.Decoder(_NodeRef).decode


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


class Verbs(Protocol):
    """The four verbs, by names and UIDs alone."""

    async def filter(self, pod: PodRef, nodes: Collection[str]) -> FilterResult: ...

    async def prioritize(self, pod: PodRef, nodes: Collection[str]) -> list[HostPriority]: ...

    async def preempt(self, pod: PodRef, candidates: dict[str, MetaVictims]) -> PreemptResult: ...

    async def bind(self, args: BindArgs) -> BindResult: ...
