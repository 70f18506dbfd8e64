"""A cluster as it would be without some nodes, or with a workload added or scaled. Each change edits a snapshot."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import reduce
from itertools import count, islice
from typing import Any

from msgspec.structs import replace

from stowplan.api import GROUP, POLICY_NAME
from stowplan.groups import Catalog
from stowplan.model.machines import zone_of
from stowplan.model.objects import Claim, Pod, Record, Resource, Workload
from stowplan.model.selectors import NodeSelector, NodeTerm, selector_of
from stowplan.model.snapshot import Snapshot
from stowplan.model.words import counted
from stowplan.model.workload_index import key_of_owner
from stowplan.provisioning.daemons import runs_on, waiting, with_affinity
from stowplan.whatif.names import find, unknown
from stowplan_optimizer.errors import InputError

MOST_REPLICAS = 150_000


def with_policy(snapshot: Snapshot, values: Mapping[str, Any]) -> Snapshot:
    """A copy whose PlacementPolicy has these values, keyed by paths such as `headroom.maxFill`. Lists are added to."""
    if not (values := {path: value for path, value in values.items() if value is not None}):
        return snapshot
    key, changed = f"{GROUP}/PlacementPolicy//{POLICY_NAME}", snapshot.copy()
    old = snapshot.resources.get(key) or Resource(key, GROUP, "PlacementPolicy", {"metadata": {"name": POLICY_NAME}})
    spec = Catalog.of(Snapshot.of([old])).policy.model_dump(mode="json", exclude_unset=True)
    for path, value in values.items():
        *parents, name = path.split(".")
        section = reduce(lambda fields, parent: fields.setdefault(parent, {}), parents, spec)
        section[name] = sorted({*section.get(name, ()), *value}) if isinstance(value, list) else value
    changed.add(replace(old, raw=old.raw | {"spec": spec}))
    return changed


def remove_nodes(snapshot: Snapshot, patterns: Sequence[str], zones: Sequence[str]) -> Iterator[str]:
    """Pods with a controller become pending, and the others are lost. Yields lines for the user that say so."""
    gone: set[str] = set()
    for pattern in patterns:
        if not (found := [name for name in snapshot.nodes if fnmatchcase(name, pattern)]):
            raise unknown("node", pattern, list(snapshot.nodes))
        gone.update(found)
    for zone in zones:
        if not (found := [name for name, node in snapshot.nodes.items() if zone and zone_of(node) == zone]):
            raise unknown("zone", zone, sorted({zone_of(node) for node in snapshot.nodes.values()} - {""}))
        gone.update(found)
    snapshot.nodes = {name: node for name, node in snapshot.nodes.items() if name not in gone}
    pods = [snapshot.pods.pop(key) for key, pod in list(snapshot.pods.items()) if pod.node_name in gone]
    pods = [pod for pod in pods if not (pod.daemon or pod.finished or pod.terminating)]
    lost = [pod.key for pod in pods if pod.owner is None]
    snapshot.pods.update({pod.key: waiting(pod) for pod in pods if pod.owner})
    yield f"Without {counted(len(gone), 'node')}, {counted(len(pods) - len(lost), 'pod')} would start afresh elsewhere."
    if lost:
        yield f"{counted(len(lost), 'pod')} with no controller would be lost, such as {lost[0]}."


def _pods_by_workload(snapshot: Snapshot) -> dict[str, list[Pod]]:
    """By `kind/namespace/name`, also for the workloads that have no pod."""
    found: dict[str, list[Pod]] = {key: [] for key, each in snapshot.workloads.items() if not snapshot.owner_of(each)}
    for pod in snapshot.pods.values():
        if pod.owner and not (pod.finished or pod.terminating):
            found.setdefault(key_of_owner(pod, snapshot.workload_of(pod) or pod.owner), []).append(pod)
    return found


def scale(snapshot: Snapshot, wanted: str, replicas: int, namespace: str | None = None) -> Iterator[str]:
    by_workload = _pods_by_workload(snapshot)
    key = find("workload", wanted, namespace, list(by_workload))
    kind, _, name = key.split("/", 2)
    if kind in ("DaemonSet", "Node"):
        raise InputError(f"{key} cannot be scaled: it has a pod for each node")
    pods = by_workload[key]
    if workload := snapshot.workloads.get(key):
        snapshot.add(replace(workload, replicas=replicas))
    for pod in _first_to_go(pods, by_ordinal=kind == "StatefulSet")[: max(0, len(pods) - replicas)]:
        snapshot.remove(pod)
    if not pods:
        _forget_revisions(snapshot, {key})
    newest = max(pods, key=lambda pod: pod.created or 0) if pods else snapshot.workloads[key].template
    _add_replicas(snapshot, newest, name, replicas - len(pods))
    yield f"{key.replace('/', ' ', 1)} goes from {len(pods):,} to {counted(replicas, 'pod')}."


def _forget_revisions(snapshot: Snapshot, keys: set[str]) -> None:
    """Pods made from a Deployment's own template would count as older than its ReplicaSets, and so as superseded."""
    for each in list(snapshot.workloads.values()):
        if (owner := snapshot.owner_of(each)) and owner.key in keys:
            snapshot.remove(each)


def _first_to_go(pods: list[Pod], *, by_ordinal: bool) -> list[Pod]:
    """In the order in which their controller would delete them."""
    if by_ordinal:
        return sorted(pods, key=lambda pod: (len(pod.name), pod.name), reverse=True)
    siblings = Counter(pod.node_name for pod in pods)

    def rank(pod: Pod) -> tuple[bool, bool, int, int, float]:
        cost = pod.annotations.get("controller.kubernetes.io/pod-deletion-cost", "")
        price = int(cost) if cost.removeprefix("-").isdecimal() and len(cost) < 12 else 0
        return pod.node_name is not None, pod.ready, price, -siblings[pod.node_name], -(pod.created or 0)

    return sorted(pods, key=rank)


def _add_replicas(snapshot: Snapshot, model: Pod, stem: str, number: int) -> None:
    """Copies of `model`, less the volume claims named after it: a new replica gets its own, wherever it goes."""
    if number > MOST_REPLICAS:
        raise InputError(f"{model.namespace}/{stem}: more than the limit of {MOST_REPLICAS:,} replicas")
    own = (f"{model.key}-", f"-{model.name}") if model.name != stem else ("//", "//")
    shared = tuple(key for key in model.claims if not (key.startswith(own[0]) or key.endswith(own[1])))
    names = (name for n in count() if f"{model.namespace}/{(name := f'{stem}-{n}')}" not in snapshot.pods)
    for name in islice(names, max(0, number)):
        snapshot.add(replace(waiting(model, name), claims=shared, created=None))


def add(snapshot: Snapshot, manifests: Snapshot) -> Iterator[str]:
    """As after `kubectl apply`: a workload that exists already has all of its pods replaced."""
    if next(manifests.records(), None) is None:
        raise InputError("holds nothing that could be placed")
    # We cannot tell which class a new claim will get, so its volume is taken to follow its pod.
    unbound = {key for key, claim in manifests.claims.items() if not claim.volume and key not in snapshot.claims}
    workloads = [each for each in manifests.workloads.values() if not manifests.owner_of(each)]
    old_pods = _pods_by_workload(snapshot)
    for pod in (pod for each in workloads for pod in old_pods.get(each.key, ())):
        snapshot.remove(pod)
    _forget_revisions(snapshot, {each.key for each in workloads})
    for record in manifests.records():
        if not (isinstance(record, Claim) and not record.volume):
            snapshot.add(_admitted(snapshot, manifests, record, unbound))
    for key in (each.key for each in workloads):
        workload, before = snapshot.workloads[key], len(snapshot.pods)
        if workload.kind != "DaemonSet":
            _add_replicas(snapshot, workload.template, workload.name, workload.replicas)
        for node in snapshot.nodes.values() if workload.kind == "DaemonSet" else ():
            if node.open and runs_on(workload.template, node):
                only_here = NodeSelector((NodeTerm(fields=selector_of({"metadata.name": node.name})),))
                snapshot.add(with_affinity(waiting(workload.template, f"{workload.name}-{node.name}"), only_here))
        yield f"{key.replace('/', ' ', 1)} is added, with {counted(len(snapshot.pods) - before, 'pod')}."
    if manifests.pods or manifests.nodes:
        yield f"{counted(len(manifests.pods), 'pod')} and {counted(len(manifests.nodes), 'node')} are added."


def _admitted(snapshot: Snapshot, manifests: Snapshot, record: Record, unbound: set[str]) -> Record:
    """The object as the API server would admit it, with its priority, and less its unbound volume claims."""
    if isinstance(record, Workload):
        return replace(record, template=_admitted(snapshot, manifests, record.template, unbound))
    if not isinstance(record, Pod):
        return record
    pod = snapshot.with_priority(manifests.with_priority(record))
    return replace(pod, claims=tuple(key for key in pod.claims if key not in unbound))
