"""Turns limits, spreads and affinities into one table."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance.arrays import NOWHERE, Bools, Ints, Lists, RuleArrays, RuleKind, owners
from stowplan_optimizer.instance.grouping import totals
from stowplan_optimizer.instance.hosts import HostTable
from stowplan_optimizer.problem import Affinity, Limit, Problem, Rule, Spread


class _Scope(NamedTuple):
    over: str | None = None
    exempt: tuple[str, ...] = ()
    hosts: tuple[str, ...] | None = None


class _Row(NamedTuple):
    kind: RuleKind
    amount: int
    subjects: list[str]
    counted: list[str]
    min_domains: int = 0
    hosts: list[str] | None = None


def build_rules(problem: Problem, hosts: HostTable, *, has_lifetimes: bool) -> RuleArrays:
    listed = list(problem.rules())
    members: dict[str, list[int]] = defaultdict(list)
    copies = []
    for index, (key, service, item) in enumerate(problem.items() if listed else ()):
        copies.append(item.count)
        members[key].append(index)
        members[service.name].append(index)

    def items_of(names: list[str]) -> list[int]:
        return members[names[0]] if len(names) == 1 else sorted({item for name in names for item in members[name]})

    rows, scope_rows, scopes = [], [], {_Scope(): 0}
    for rule in listed:
        row = _row(rule)
        rows.append(row)
        scope = _Scope(rule.over, tuple(rule.exempt), None if row.hosts is None else tuple(row.hosts))
        scope_rows.append(scopes.setdefault(scope, len(scopes)))
    domains, enforced = zip(*(_domains(scope, hosts) for scope in scopes), strict=True)
    domain = np.stack(domains)
    domain_count = domain.max(axis=1, initial=NOWHERE) + 1
    scope_of = np.array(scope_rows, np.int32)
    kind, counted = np.array([row.kind for row in rows], np.int32), Lists.of([items_of(row.counted) for row in rows])
    per_host = domain_count == np.count_nonzero(domain != NOWHERE, axis=1)
    # With fewer copies than hosts, some host always has none. Such a spread is a limit, which is far cheaper to keep.
    total = totals(owners(counted.start), np.array(copies, np.int64)[counted.values], len(rows))
    is_limit = (kind == RuleKind.SPREAD) & per_host[scope_of] & (total < domain_count[scope_of])
    kind[is_limit & (not has_lifetimes)] = RuleKind.LIMIT
    return RuleArrays(
        kind=kind,
        amount=np.array([row.amount for row in rows], np.int32),
        least_is_zero=domain_count[scope_of] < np.array([row.min_domains for row in rows]),
        scope=scope_of,
        subjects=Lists.of([items_of(row.subjects) for row in rows]),
        counted=counted,
        domain=domain,
        domain_count=domain_count,
        enforced=np.stack(enforced),
        per_host=per_host,
    )


def _row(rule: Rule) -> _Row:
    if isinstance(rule, Limit):
        return _Row(RuleKind.LIMIT, rule.most, rule.of if rule.beside is None else rule.beside, rule.of)
    if isinstance(rule, Spread):
        subjects = rule.of if rule.applies_to is None else rule.applies_to
        return _Row(RuleKind.SPREAD, rule.max_skew, subjects, rule.of, rule.min_domains, rule.hosts)
    assert isinstance(rule, Affinity)
    return _Row(RuleKind.AFFINITY, 0, rule.of, rule.beside)


def _domains(scope: _Scope, hosts: HostTable) -> tuple[Ints, Bools]:
    if scope.over is None:
        domain = np.arange(len(hosts), dtype=np.int32)
        if scope == _Scope():
            return domain, np.ones(len(hosts), np.bool_)
        exempt = hosts.mask(scope.exempt)
    else:
        domain, numbers = hosts.label_values(scope.over)
        exempt = np.isin(domain, [numbers[value] for value in scope.exempt if value in numbers])
    if scope.hosts is not None:
        domain[~hosts.mask(scope.hosts)] = NOWHERE
    seen = domain != NOWHERE
    domain[seen] = np.unique(domain[seen], return_inverse=True)[1]
    return domain, seen & ~exempt
