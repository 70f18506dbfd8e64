"""Names in a problem: how hosts are written, and whether every name refers to something."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stowplan_optimizer.problem import Host, Problem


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


def check_references(problem: Problem) -> None:
    """Raise `ValueError` for a name that is given twice or refers to nothing."""
    _unique("host or pool", [*(host.name for host in problem.hosts), *problem.pools])
    members = _unique(
        "service or item", [*(service.name for service in problem.services), *(key for key, _, _ in problem.items())]
    )
    _check_hosts(problem)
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
