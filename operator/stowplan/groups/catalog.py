"""The policy, the services and their pods: built from a snapshot, and kept current one object at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

from stowplan.api import POLICY_NAME, ElasticService, PlacementPolicy, PlacementPolicySpec, Tier
from stowplan.api.policy import MigrationPolicy
from stowplan.groups import definitions, forming, kinds, sla, tiers
from stowplan.groups.definitions import Definition
from stowplan.groups.domains import DOMAIN_KINDS, NodeDomains
from stowplan.groups.members import GroupMembers
from stowplan.groups.membership import Membership
from stowplan.groups.owners import GangOwner, read_owner
from stowplan.groups.pod_group import GroupKey, Hold, PodGroup, lone_key
from stowplan.groups.published_cards import PublishedCards
from stowplan.groups.topology import TopologyConstraint
from stowplan.model.dra.objects import ResourceSlice
from stowplan.model.objects import Namespace, Pod, PriceList, Record, Resource, Workload
from stowplan.model.replicas import replicas
from stowplan.model.selectors import Selector
from stowplan.model.snapshot import Snapshot
from stowplan_optimizer.errors import InputError

_POLICY_KEY = f"PlacementPolicy//{POLICY_NAME}"


class Catalog:
    """Knows the policy and every gang.

    Without `scheduler_name` it reads a dump: every pod is ours, and an invalid resource raises InputError.

    With one it follows a live cluster. An invalid resource is then noted in `errors`, and its last valid form stays.
    """

    def __init__(self, *, scheduler_name: str | None = None) -> None:
        self.policy = PlacementPolicySpec()
        self.errors: dict[str, str] = {}
        """What is wrong with each invalid resource, by `Kind/namespace/name`."""
        self.plans: dict[str, Resource] = {}
        """The MigrationPlans, unread, so that finding them does not mean passing over every service."""
        self.scheduler_name, self._live = scheduler_name, scheduler_name is not None
        self._definitions: dict[str, Definition] = {}
        self._with_topology: set[str] = set()
        self._owners: dict[str, GangOwner] = {}  # by `Gang.owner_key`
        self.domains = NodeDomains()
        self._price_lists: dict[str, PriceList] = {}
        self._cards: PublishedCards | None = None
        self._membership = Membership()
        self._members = GroupMembers(self._membership, scheduler_name=scheduler_name)
        self.is_ours, self.will_be_ours = self._members.is_ours, self._members.will_be_ours
        self.adopted = self._members.adopted

    @classmethod
    def of(cls, snapshot: Snapshot, *, scheduler_name: str | None = None) -> Self:
        catalog = cls(scheduler_name=scheduler_name)
        for record in (*snapshot.resources.values(), *snapshot.price_lists.values(), *snapshot.namespaces.values()):
            catalog.put(record)
        for published in snapshot.resource_slices.values():
            catalog.put(published)
        catalog._membership.load([each] for each in snapshot.workloads.values())
        catalog._membership.load(replicas(snapshot.pods.values()))
        return catalog

    def put(self, record: Record) -> set[str]:
        """Take in a new or changed object of any kind. Returns the keys of the gangs that may have changed."""
        if isinstance(record, Pod | Workload):
            return self._affected(record, self._membership.put(record))
        if isinstance(record, Namespace):
            return self._adopt(record.key, record.adopted)
        if isinstance(record, ResourceSlice):
            is_first, self._cards = self._cards is None, self._cards or PublishedCards()
            self._cards.put(record)
            return self._set_policy(self.policy) if is_first else set()
        if isinstance(record, PriceList):
            self._price_lists = self._price_lists | {record.key: record}
            return self._set_policy(self.policy)
        if not isinstance(record, Resource):
            return set()
        key = key_of_resource(record)
        self.errors.pop(key, None)
        try:
            return self._read(key, record)
        except InputError as error:
            if not self._live:
                raise InputError(f"{record.source}: {error}" if record.source else str(error)) from None
            self.errors[key] = str(error)
            return self._salvage_policy(record) if key == _POLICY_KEY else {key}

    def remove(self, record: Record) -> set[str]:
        if isinstance(record, Pod | Workload):
            return self._affected(record, self._membership.remove(record))
        if isinstance(record, Namespace):
            return self._adopt(record.key, "")
        if isinstance(record, ResourceSlice) and self._cards:
            self._cards.remove(record)
        if not isinstance(record, Resource):
            return set()
        key = key_of_resource(record)
        self.errors.pop(key, None)
        self.plans.pop(key, None)
        if record.kind in DOMAIN_KINDS:
            self.domains.remove(record)
        elif record.kind in kinds.KIND_BY_OWNER:
            return self._set_owner(record, None)
        return self._set_policy(PlacementPolicySpec()) if key == _POLICY_KEY else self._define(key, None)

    def key_of(self, pod: Pod) -> GroupKey:
        """The key of the group that such a pod belongs to."""
        known = self._membership.groups_of(pod.key)
        return known[0] if known else self.key_by_labels(pod)

    def key_by_labels(self, pod: Pod) -> GroupKey:
        """The same, from this pod's labels, which may differ from those of the version that was last `put`."""
        return next(iter(self._membership.groups_selecting(pod)), None) or lone_key(pod)

    def group_of(self, pod: Pod) -> PodGroup:
        return self.get(self.key_of(pod))

    def service_of(self, pod: Pod) -> ElasticService | None:
        return self.service(self.key_of(pod)) if self.has_services else None

    @property
    def has_services(self) -> bool:
        return bool(self._membership.services)

    @property
    def has_topologies(self) -> bool:
        return bool(self._with_topology)

    def topology_of(self, key: GroupKey) -> tuple[TopologyConstraint, ...]:
        """What the gang's own resource states. Pods and workloads may state more, in annotations."""
        if key in self._definitions:
            return self._definitions[key].topology
        job = self._membership.get(key.split("/")[1], key)
        return definitions.topology_of_job(job) if isinstance(job, Workload) else ()

    def topology_of_owners(self, pod: Pod) -> list[TopologyConstraint]:
        """What the annotations of its RayCluster, Kubeflow job or LeaderWorkerSet state."""
        owners = (self._owners.get(gang.owner_key) for gang in kinds.gangs_of(pod))
        return [each for owner in owners if owner for each in owner.topology]

    def pods_of(self, key: GroupKey) -> list[Pod]:
        return [each for each in self._membership.members_of(key) if isinstance(each, Pod)]

    def selectors(self, key: GroupKey) -> list[Selector]:
        return [part.selector for part in self._definitions[key].parts]

    def get(self, key: str, view: Callable[[Pod], Pod] = lambda pod: pod) -> PodGroup:
        """The gang as it stands. `view` can show a pod on the node where it is assumed."""
        kind, namespace, name = key.split("/", 2)
        if kind == "Pod":
            pod = self._membership.get(namespace, f"{namespace}/{name}")
            if isinstance(pod, Pod) and not self._membership.groups_of(pod.key):
                return self._alone(view(pod))
            return PodGroup(key, desired=0)
        definition = self._definitions.get(key) or self._by_members(key, view)
        if not definition.service:
            definition = definitions.with_workers(definition, self.pods_of(key), self._owners)
        parts, terminating = self._members.take(definition, view)
        found = replace(forming.form(definition, parts), terminating=tuple(terminating))
        if definition.service:
            return self._with_tier(definition.service, found)
        found = replace(found, price=tiers.base_price(self.policy), size_is_guessed=definition.size_is_guessed)
        if found.future and definition.workers and not definition.workers.template:
            found = replace(found, future_is_guessed=len(found.required) + len(found.bound) == 1)
        unknown = definition.lacks_pod_group or (
            key in self.errors and key not in self._definitions and kind == kinds.POD_GROUP
        )
        return _without_pod_group(found) if self._live and unknown else found

    def groups(self) -> Iterator[PodGroup]:
        """Every gang. Lone pods are left out."""
        keys = {*self._definitions, *filter(self.pods_of, self._membership.group_keys())}
        return map(self.get, sorted(keys))

    def at_risk(self) -> Iterator[PodGroup]:
        """The gangs that more downtime would soon cost their service credit."""
        services = ((key, each.service) for key, each in self._definitions.items() if each.service)
        at_stake = (key for key, each in services if _credit_at_stake(each, tiers.tier_of(self.policy, each)))
        return (each for each in map(self.get, at_stake) if each.penalty)

    def service(self, key: str) -> ElasticService | None:
        return self._definitions[key].service if key in self._definitions else None

    def service_keys(self) -> list[str]:
        return list(self._membership.services)

    def rivals(self, key: str) -> list[str]:
        return self._membership.rivals(key)

    def _by_members(self, key: GroupKey, view: Callable[[Pod], Pod]) -> Definition:
        workloads = [each for each in self._membership.members_of(key) if isinstance(each, Workload)]
        return definitions.of_members(key, list(map(view, self.pods_of(key))), workloads, self._owners)

    def _alone(self, pod: Pod) -> PodGroup:
        holds_room = bool(pod.node_name) and not pod.finished
        runs = holds_room and not pod.terminating
        return PodGroup(
            lone_key(pod),
            required=(pod,) if pod.pending and not pod.gates and self._members.is_ours(pod) else (),
            bound=(pod,) if runs else (),
            terminating=(pod,) if holds_room and not runs else (),
            whole=runs,
            available=runs and pod.ready,
            price=tiers.base_price(self.policy),
        )

    def _with_tier(self, service: ElasticService, found: PodGroup) -> PodGroup:
        tier = tiers.tier_of(self.policy, service)
        price = tier.price if tier else tiers.base_price(self.policy)
        share = _credit_at_stake(service, tier)
        pods = (*found.bound, *found.required, *found.future) if share else ()
        penalty = share * price * sum(tiers.size(self.policy, pod) for pod in pods)
        return replace(found, anti_collocation=service.spec.anti_collocation, price=price, penalty=penalty)

    def _affected(self, member: Pod | Workload, keys: set[str]) -> set[str]:
        if isinstance(member, Pod):
            return keys | {lone_key(member)}
        # A selector may use labels that pods have and their template lacks, and such pods wait to see their owner.
        return keys | self._members.groups_awaiting(member)

    def _adopt(self, namespace: str, level: str) -> set[str]:
        before = self.adopted.pop(namespace, "")
        if level:
            self.adopted[namespace] = level
        return set() if level == before else {key for key in self._definitions if key.split("/")[1] == namespace}

    def _read(self, key: str, resource: Resource) -> set[str]:
        if resource.kind == "ElasticService":
            return self._define(key, definitions.of_service(ElasticService.parse(resource.raw, stored=self._live)))
        if resource.kind == "PodGroup":
            return self._define(key, definitions.of_pod_group(key, resource))
        if resource.kind == "PlacementPolicy":
            spec = PlacementPolicy.parse(resource.raw, stored=self._live).spec
            return self._set_policy(spec) if key == _POLICY_KEY else set()
        if resource.kind in kinds.KIND_BY_OWNER:
            return self._set_owner(resource, read_owner(resource))
        if resource.kind in DOMAIN_KINDS:
            self.domains.put(resource)
        if resource.kind == "MigrationPlan":
            self.plans[key] = resource
        return set()

    def _set_owner(self, resource: Resource, owner: GangOwner | None) -> set[str]:
        key = f"{kinds.KIND_BY_OWNER[resource.kind].name}/{key_of_resource(resource).partition('/')[2]}"
        old = self._owners.pop(key, None)
        (self._with_topology.add if owner and owner.topology else self._with_topology.discard)(key)
        if owner is not None:
            self._owners[key] = owner
        return set() if old == owner else {each for each in self._membership.group_keys() if each.startswith(key)}

    def _define(self, key: str, definition: Definition | None) -> set[str]:
        (self._with_topology.add if definition and definition.topology else self._with_topology.discard)(key)
        if definition:
            self._definitions[key] = definition
        elif not self._definitions.pop(key, None):
            return set()
        return {key, *(self._membership.define(key, definition) if key.startswith("ElasticService/") else ())}

    def _set_policy(self, policy: PlacementPolicySpec) -> set[str]:
        if self._price_lists or self._cards:
            prices = policy.prices.with_lists(self._price_lists, self._cards.count if self._cards else None)
            policy = policy.model_copy(update={"prices": prices})
        changed, self.policy = affects_placement(self.policy, policy), policy
        return set(self._definitions) if changed else set()

    def _salvage_policy(self, resource: Resource) -> set[str]:
        """Move nothing, but keep the tiers: the time zone is the one field that the API server cannot check."""
        try:
            spec = {name: value for name, value in resource.raw["spec"].items() if name != "migration"}
            rest = PlacementPolicy.parse(resource.raw | {"spec": spec}, stored=True).spec
        except (InputError, KeyError, AttributeError):
            rest = self.policy
        return self._set_policy(rest.model_copy(update={"migration": MigrationPolicy(mode="Disabled")}))


def affects_placement(old: PlacementPolicySpec, new: PlacementPolicySpec) -> bool:
    """No gang and no price depends on `migration`, so a change to that alone need not pass over the cluster."""
    return old is not new and dict(old) | {"migration": new.migration} != dict(new)


def key_of_resource(resource: Resource) -> str:
    return resource.key.split("/", 1)[1]


def _credit_at_stake(service: ElasticService, tier: Tier | None) -> float:
    return sla.credit_at_stake(tier, service.status.sla) if tier else 0.0


def _without_pod_group(found: PodGroup) -> PodGroup:
    hold = Hold("SetIncomplete", f"{found.title} does not exist, or is invalid")
    keys = [*found.held, *(pod.key for pod in found.required + found.extras)]
    return replace(found, required=(), future=(), extras=(), held=dict.fromkeys(keys, hold))
