"""The problem as users state it, with its validation: hosts, services made of items, and rules between them.

The goal is to maximise

    value of the items placed - penalties of services left out - host costs - move costs - fire-up costs.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from stowplan_optimizer.errors import InputError

MOST_COPIES = 10_000_000
MOST_DEVICES = 1_024  # of one host
MOST_SLOTS = 10_080  # a week in minutes
LARGEST_NUMBER = 1e18

Name = Annotated[str, Field(min_length=1)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
Amount = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=LARGEST_NUMBER)]
Count = Annotated[int, Field(strict=True, ge=0, le=2**31 - 1)]
PositiveCount = Annotated[int, Field(strict=True, ge=1, le=2**31 - 1)]

# Picking the branch by type gives one error for a bad field, not one for each branch.
_BRANCHES = ("(number)", "(curve)", "(word)")
Demand = Annotated[
    Annotated[Amount, Tag("(number)")] | Annotated[list[Amount], Field(min_length=1), Tag("(curve)")],
    Discriminator(lambda value: "(curve)" if isinstance(value, list | tuple) else "(number)"),
]
HostCount = Annotated[
    Annotated[Count, Tag("(number)")] | Annotated[Literal["unlimited"], Tag("(word)")],
    Discriminator(lambda value: "(word)" if isinstance(value, str) else "(number)"),
]


class _Model(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        serialize_by_alias=True,
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
    )


class Device(_Model):
    """`count` equal devices, such as GPUs. A host's devices are numbered from 0, in the order of its list."""

    name: Name = "device"
    capacity: dict[str, Amount] = Field(default_factory=dict)
    count: Annotated[int, Field(strict=True, ge=1, le=MOST_DEVICES)] = 1


class Share(_Model):
    """`size` of each of `count` different devices of the copy's host. Without a size, it takes them whole."""

    count: Annotated[int, Field(strict=True, ge=1, le=MOST_DEVICES)] = 1
    size: dict[str, Amount] | None = None
    only: list[str] | None = None  # names of devices; any by default
    per_device: dict[str, dict[str, Amount]] = Field(default_factory=dict)  # its size on the devices of these names

    def size_on(self, device: Device) -> dict[str, float] | None:
        return self.per_device.get(device.name, self.size)


class Host(_Model):
    """One host, or `count` equal ones named `name#0`, `name#1` and so on."""

    name: Name
    capacity: dict[str, Amount]  # a resource that is not listed has capacity 0
    cost: Amount = 0  # paid once if the host ever holds anything
    count: HostCount = 1
    labels: dict[str, str] = Field(default_factory=dict)  # hosts that agree on a label form a domain
    devices: tuple[Device, ...] = ()


class Wave(_Model):
    """Adds `amplitude * sin(2πt/P + phase)` to a size. Curves cover the same period P."""

    amplitude: Amount
    phase: Number = 0


class OnHost(_Model):
    """An item's size or value on certain hosts. Resources that are not listed keep their size."""

    size: dict[str, Demand] = Field(default_factory=dict)
    value: Number | None = None


class Item(_Model):
    """`count` equal copies of one thing to place, such as the replicas of a pod."""

    name: Name
    count: PositiveCount = 1
    min_count: Count | None = None  # copies beyond this are extras, each of which may be left out
    size: dict[str, Demand] = Field(default_factory=dict)
    wave: dict[str, Wave] = Field(default_factory=dict)
    value: Number = 0
    hosts: list[str] | None = None  # hosts or pools; everywhere by default
    may_stay: bool = False  # copies may stay where they run now, though that is not among `hosts`
    per_host: dict[str, OnHost] = Field(default_factory=dict)  # by host or pool; the last match counts
    current: list[str] = Field(default_factory=list)
    devices: tuple[Share, ...] = ()
    current_devices: tuple[list[Count], ...] = ()  # of each copy in `current`. One that stays keeps them.
    move_cost: Amount = 0
    start: Number | None = None
    end: Number | None = None

    @property
    def minimum(self) -> int:
        return self.count if self.min_count is None else self.min_count

    @property
    def lifetime(self) -> tuple[float, float]:
        return -math.inf if self.start is None else self.start, math.inf if self.end is None else self.end

    def sizes(self) -> Iterator[dict[str, float | list[float]]]:
        """Every size that a copy can have: the plain one, then one for each entry of `per_host`."""
        yield self.size
        for special in self.per_host.values():
            yield self.size | special.size

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.minimum > self.count:
            raise ValueError(f"minCount is {self.minimum}, but count is only {self.count}")
        if len(self.current) > self.count:
            raise ValueError(f"current lists {len(self.current)} hosts, but count is only {self.count}")
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end:g}) must come after start ({self.start:g})")
        for resource, wave in self.wave.items():
            for size in self.sizes():
                demand = size.get(resource, 0)
                if wave.amplitude > (min(demand) if isinstance(demand, list) else demand):
                    raise ValueError(f"the wave of {resource!r} is larger than its size, so demand would be negative")
        return self


class Service(_Model):
    """Items that are placed all or nothing: either every item gets its `minimum` of copies, or none gets any."""

    name: Name
    items: list[Item] = Field(min_length=1)
    optional: bool = False
    penalty: Amount = 0
    max_per_host: PositiveCount | None = None
    limits: dict[str, Count] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_a_minimum(self) -> Self:
        if not any(item.minimum for item in self.items):
            raise ValueError("every minCount is 0; give one item a minimum of 1 and make the service optional")
        return self


class Rule(_Model):
    """The fields that all rules have. `of` names the items that the rule is about, as `service` or `service/item`."""

    of: list[str]
    over: str | None = None  # a host label; by default each host is a domain. Hosts without the label are free
    exempt: list[str] = Field(default_factory=list)  # domains (label values, or hosts) where the rule may be broken


class Limit(Rule):
    """A domain holds at most `most` copies of `of` at a time; given `beside`, only while it holds one of those."""

    most: Count
    beside: list[str] | None = None


class Spread(Rule):
    """A domain with a copy of `applies_to` holds at most `max_skew` more of `of` than the emptiest domain."""

    max_skew: PositiveCount = 1
    applies_to: list[str] | None = None  # `of` by default
    hosts: list[str] | None = None  # only these hosts, and the copies on them, count
    min_domains: PositiveCount = 1  # with fewer domains, the emptiest counts as 0


class Affinity(Rule):
    """A domain with a copy of `of` also holds a copy of `beside` that is not itself of `of`.

    The rule also holds in a domain that has all the placed copies of `beside`, and at least one. So a group with an
    affinity to itself stays in one domain.
    """

    beside: list[str]


class Problem(_Model):
    """A whole placement problem, validated and immutable. docs/problems.md describes every field."""

    hosts: list[Host]
    services: list[Service]
    pools: dict[str, list[str]] = Field(default_factory=dict)  # names for lists of hosts
    limits: list[Limit] = Field(default_factory=list)
    spreads: list[Spread] = Field(default_factory=list)
    affinities: list[Affinity] = Field(default_factory=list)
    fire_up_cost: Amount = 0
    max_moves: Count | None = None
    # A move costs moveCost * (1 + the weights of the labels on which its two hosts differ).
    move_distance: dict[str, Amount] = Field(default_factory=dict)

    @classmethod
    def parse(cls, data: Any) -> Self:
        """Validate a decoded problem file. Raises `InputError` with the first fault and where it is."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(_first_fault(error, data)) from None

    def items(self) -> Iterator[tuple[str, Service, Item]]:
        """Every item, with its key in an assignment."""
        for service in self.services:
            for item in service.items:
                yield f"{service.name}/{item.name}", service, item

    def rules(self) -> Iterator[Rule]:
        """Every rule, with the services' `max_per_host` and `limits` spelled out as limits."""
        for service in self.services:
            if service.max_per_host is not None:
                yield Limit(of=[service.name], most=service.max_per_host)
            for other, most in service.limits.items():
                yield Limit(of=[other], beside=[service.name], most=most)
        yield from self.limits
        yield from self.spreads
        yield from self.affinities

    def slots(self) -> dict[str, int]:
        """For each resource that any item uses, the number of time slots that suits all of its curves."""
        slots: dict[str, int] = {}
        for size in (size for service in self.services for item in service.items for size in item.sizes()):
            for resource, demand in size.items():
                slots.setdefault(resource, 1)
                if isinstance(demand, list):
                    slots[resource] = math.lcm(slots[resource], len(demand))
        return slots

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _check_references(self)
        if sum(item.count for _, _, item in self.items()) > MOST_COPIES:
            raise ValueError(f"more than {MOST_COPIES:,} copies in all")
        for resource, slots in self.slots().items():
            if slots > MOST_SLOTS:
                raise ValueError(f"the curves of {resource!r} need {slots:,} common slots; the limit is {MOST_SLOTS:,}")
        return self


def host_name(host: Host, number: int) -> str:
    return host.name if host.count == 1 else f"{host.name}#{number}"


def find_host(hosts: dict[str, Host], name: str) -> tuple[Host, int] | None:
    """The entry and number of the single host written as `name`, if there is one."""
    base, mark, digits = name.partition("#")
    host = hosts.get(base)
    if host is None or (host.count == 1) == bool(mark):
        return None
    if not mark:
        return host, 0
    if not (digits.isascii() and digits.isdigit() and len(digits) <= 10 and digits == str(int(digits))):
        return None
    return (host, int(digits)) if host.count == "unlimited" or int(digits) < host.count else None


def host_lists(problem: Problem) -> Iterator[tuple[str, Iterable[str]]]:
    """Every list that may name hosts, entries or pools, with where it stands."""
    for key, _, item in problem.items():
        if item.hosts:
            yield f"{key}: hosts", item.hosts
        if item.per_host:
            yield f"{key}: perHost", item.per_host
    for index, spread in enumerate(problem.spreads):
        yield f"spreads[{index}].hosts", spread.hosts or ()


def _check_references(problem: Problem) -> None:
    """Raise `ValueError` for a name that is given twice or refers to nothing."""
    _unique("host or pool", [*(host.name for host in problem.hosts), *problem.pools])
    members = _unique(
        "service or item", [*(service.name for service in problem.services), *(key for key, _, _ in problem.items())]
    )
    _check_hosts(problem)
    _check_devices(problem)
    for service in problem.services:
        _check_members(f"{service.name}: limits", service.limits, members)
    for field in ("limits", "spreads", "affinities"):
        for index, rule in enumerate(getattr(problem, field)):
            for part in ("of", "beside", "applies_to"):
                _check_members(f"{field}[{index}]", getattr(rule, part, None) or (), members)


def _unique(what: str, names: list[str]) -> set[str]:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"the {what} name {name!r} is used twice")
        seen.add(name)
    return seen


def _check_members(where: str, names: Iterable[str], members: set[str]) -> None:
    for name in names:
        if name not in members:
            raise ValueError(f"{where}: there is no service or item {name!r}")


def _check_hosts(problem: Problem) -> None:
    hosts = {host.name: host for host in problem.hosts}
    for name in (*hosts, *problem.pools):
        if "#" in name:
            raise ValueError(f"the host or pool name {name!r} holds '#', which numbers equal hosts")
    for pool, names in problem.pools.items():
        for name in names:
            if name not in hosts and not find_host(hosts, name):
                raise ValueError(f"pools.{pool}: there is no host {name!r}")
    for where, listed in host_lists(problem):
        for name in listed:
            if name not in hosts and name not in problem.pools and not find_host(hosts, name):
                raise ValueError(f"{where}: there is no host or pool {name!r}")
    single = [(f"{key}: current", item.current) for key, _, item in problem.items() if item.current]
    for rule in (*problem.limits, *problem.spreads, *problem.affinities):
        if rule.over is None:
            single.append(("exempt", rule.exempt))
        elif problem.hosts and not any(rule.over in host.labels for host in problem.hosts):
            raise ValueError(f"a rule is over the label {rule.over!r}, which no host has")
    for where, names in single:
        for name in names:
            if not find_host(hosts, name):
                base = hosts.get(name.partition("#")[0])
                hint = f" (its hosts are written like {host_name(base, 0)!r}; count is {base.count})" if base else ""
                raise ValueError(f"{where}: there is no host {name!r}{hint}")


def _check_devices(problem: Problem) -> None:
    counts = {host.name: sum(each.count for each in host.devices) for host in problem.hosts if host.devices}
    names = {each.name for host in problem.hosts for each in host.devices}
    if crowded := [name for name, count in counts.items() if count > MOST_DEVICES]:
        raise ValueError(f"{crowded[0]}: more than {MOST_DEVICES:,} devices")
    users = [(key, item) for key, _, item in problem.items() if item.devices or item.current_devices]
    if users and any(item.start is not None or item.end is not None for _, _, item in problem.items()):
        raise ValueError("a problem with devices cannot have items with a start or an end")
    for key, item in users:
        for name in (name for share in item.devices for name in (*(share.only or ()), *share.per_device)):
            if name not in names:
                raise ValueError(f"{key}: devices: no host has a device named {name!r}")
        if item.current_devices and len(item.current_devices) != len(item.current):
            raise ValueError(f"{key}: currentDevices needs one list for each host in current")
        wanted = sum(share.count for share in item.devices)
        for host, numbers in zip(item.current, item.current_devices, strict=False):
            if len(numbers) != wanted:
                raise ValueError(f"{key}: currentDevices lists {len(numbers)} devices for a copy that takes {wanted}")
            if numbers and max(numbers) >= counts.get(host.partition("#")[0], 0):
                raise ValueError(f"{key}: currentDevices: {host} has no device {max(numbers)}")
            left = iter(numbers)
            if any(len(set(islice(left, share.count))) < share.count for share in item.devices):
                raise ValueError(f"{key}: currentDevices has one device twice for one share")


def _first_fault(error: ValidationError, data: Any) -> str:
    # A misspelt field also shows up as a missing one, and the misspelling is the cause.
    fault = min(error.errors(include_url=False), key=lambda fault: fault["type"] != "extra_forbidden")
    path = ""
    for step in fault["loc"]:
        if step in _BRANCHES:
            continue
        if isinstance(data, list) and isinstance(step, int):
            data = data[step]
            path += f"[{data.get('name', step) if isinstance(data, dict) else step}]"
        else:
            data = data.get(step) if isinstance(data, dict) else None
            path += f".{step}"
    plainer = {"extra_forbidden": "unknown field", "missing": "missing", "model_type": "should be a mapping"}
    message = plainer.get(fault["type"], fault["msg"].removeprefix("Value error, ").removeprefix("Input "))
    if fault["type"] not in ("extra_forbidden", "value_error") and isinstance(fault["input"], str | int | float):
        message += f", not {fault['input']!r:.40}"
    return f"{path.removeprefix('.')}: {message}" if path else message
