"""Some hosts and copies of an instance, as a problem of their own."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.instance.arrays import offsets
from stowplan_optimizer.instance.grouping import distinct
from stowplan_optimizer.problem import Affinity, Item, Limit, Rule, Service, Spread, host_name


class Part:
    """One part as a `Problem`, with the mapping from its hosts back to those of the whole.

    Hosts are renamed, and equal ones become one entry. Each part gets its share of `maxMoves`. Parts share no host, so
    a rule over single hosts that holds in each part holds in the whole. Any other rule is kept only if the part has all
    of its members; otherwise the search on the joined answer repairs it.
    """

    def __init__(self, instance: Instance, hosts: Ints, copies: Ints) -> None:
        self._instance, self.copies = instance, copies
        self.share = len(copies) / len(instance.home)
        items, counts = np.unique(instance.copy_item[copies], return_counts=True)
        rows = np.unique(instance.allowed_row[items])
        varying = instance.variant_row[items]
        first, entry = distinct(
            instance.host_type[hosts],
            instance.allowed[np.ix_(rows, hosts)].T,
            instance.variant[np.ix_(varying[varying != NOWHERE], hosts)].T,
            instance.rules.enforced[:, hosts].T,
            instance.rules.domain[:, hosts].T == NOWHERE,
        )
        self._first, self._hosts = hosts[first], hosts[np.argsort(entry, kind="stable")]
        self._entry_start = offsets(np.bincount(entry).astype(np.int32))
        self._entries = [
            instance.problem.hosts[kind].model_copy(update={"name": f"h{number}", "count": count})
            for number, (kind, count) in enumerate(
                zip(instance.host_type[self._first].tolist(), np.diff(self._entry_start).tolist(), strict=True)
            )
        ]
        self._names = self._host_names(instance.home[copies])
        self._pools = {f"p{row}": self._among(instance.allowed[row]) for row in rows.tolist() if row}
        services = self._services(items, counts.astype(np.int32))
        rules = list(self._rules(services))
        running = int(np.count_nonzero(instance.home[copies] != NOWHERE))
        share_of_moves = running / max(int(np.count_nonzero(instance.home != NOWHERE)), 1)
        self.problem = instance.problem.model_copy(
            update={
                "hosts": self._entries,
                "services": services,
                "pools": self._pools,
                "limits": [rule for rule in rules if isinstance(rule, Limit)],
                "spreads": [rule for rule in rules if isinstance(rule, Spread)],
                "affinities": [rule for rule in rules if isinstance(rule, Affinity)],
                "max_moves": None if instance.max_moves is None else int(instance.max_moves * share_of_moves),
            }
        )

    def in_whole(self, entry: Ints, number: Ints) -> Ints:
        """The instance's hosts for the part's, given as entries and numbers in them."""
        placed = entry != NOWHERE
        hosts = np.full(len(entry), NOWHERE, np.int32)
        hosts[placed] = self._hosts[self._entry_start[entry[placed]] + number[placed]]
        return hosts

    def _among(self, hosts: Bools) -> list[str]:
        return [self._entries[entry].name for entry in np.flatnonzero(hosts[self._first]).tolist()]

    def _host_names(self, hosts: Ints) -> dict[int, str]:
        position = np.flatnonzero(np.isin(self._hosts, hosts))
        entry = np.searchsorted(self._entry_start, position, side="right") - 1
        named = zip(self._hosts[position].tolist(), entry.tolist(), position - self._entry_start[entry], strict=True)
        return {host: host_name(self._entries[own], int(number)) for host, own, number in named}

    def _services(self, items: Ints, counts: Ints) -> list[Service]:
        instance, kept = self._instance, defaultdict(list)
        homes, starts = instance.home[self.copies], offsets(counts).tolist()
        owners = instance.item_service[items]
        places = zip(owners.tolist(), (items - instance.service_start[owners]).tolist(), strict=True)
        for number, (service, position) in enumerate(places):
            item, first, end = instance.problem.services[service].items[position], starts[number], starts[number + 1]
            if item.count > end - first or item.current or item.per_host or item.hosts is not None:
                item = self._item(item, int(items[number]), self.copies[first:end], homes[first:end])
            kept[service].append(item)
        present = {instance.problem.services[service].name for service in kept}
        return [self._service(instance.problem.services[service], own, present) for service, own in kept.items()]

    def _item(self, item: Item, index: int, copies: Ints, homes: Ints) -> Item:
        instance = self._instance
        update: dict[str, Any] = {
            "count": len(copies),
            "min_count": int(np.count_nonzero(copies < instance.copy_start[index] + item.minimum)),
            "current": [self._names[host] for host in homes[homes != NOWHERE].tolist()],
            "hosts": None if item.hosts is None else [f"p{instance.allowed_row[index]}"],
        }
        if item.current_devices:
            running = (copies - instance.copy_start[index])[homes != NOWHERE]
            update["current_devices"] = tuple(item.current_devices[copy] for copy in running.tolist())
        if item.per_host:
            # The sizes of an item's `per_host` entries are adjacent rows, in their order.
            rows = instance.variant[instance.variant_row[index]]
            first = len(instance.count) + self._variants_before[instance.variant_row[index]]
            specials = list(item.per_host.values())
            own = enumerate(rows[self._first].tolist())
            update["per_host"] = {f"h{entry}": specials[row - first] for entry, row in own if row != index}
        return item.model_copy(update=update)

    @cached_property
    def _variants_before(self) -> Ints:
        return offsets([len(item.per_host) for _, _, item in self._instance.problem.items() if item.per_host])

    def _service(self, service: Service, items: list[Item], present: set[str]) -> Service:
        if items == service.items and not service.limits:
            return service
        share = sum(item.count for item in items) / sum(item.count for item in service.items)
        update: dict[str, Any] = {"items": items, "penalty": service.penalty * share}
        update["limits"] = {other: most for other, most in service.limits.items() if other in present}
        if not any(item.minimum for item in items):  # only extras came here
            update |= {"items": [items[0].model_copy(update={"min_count": 1}), *items[1:]], "optional": True}
            update["penalty"] = 0.0
        return service.model_copy(update=update)

    def _rules(self, services: list[Service]) -> Iterator[Rule]:
        problem, rules = self._instance.problem, self._instance.rules
        listed = [*problem.limits, *problem.spreads, *problem.affinities]
        if not listed:
            return
        present = {name for each in services for name in (each.name, *(f"{each.name}/{i.name}" for i in each.items))}
        whole = np.bincount(self._instance.copy_item[self.copies], minlength=len(self._instance.count))
        whole = whole == self._instance.count
        for number, rule in enumerate(listed, len(rules.kind) - len(listed)):
            has_all = whole[rules.subjects.row(number)].all() and whole[rules.counted.row(number)].all()
            if not (has_all or isinstance(rule, Limit)):
                continue
            members = {field: getattr(rule, field, None) for field in ("of", "beside", "applies_to")}
            update = {field: [name for name in names if name in present] for field, names in members.items() if names}
            seen, enforced = rules.domain[rules.scope[number]] != NOWHERE, rules.enforced[rules.scope[number]]
            if rule.over is None and rule.exempt:
                update["exempt"] = list(self._host_names(np.flatnonzero(seen & ~enforced).astype(np.int32)).values())
            if isinstance(rule, Spread) and rule.hosts is not None:
                update["hosts"] = self._among(seen)
            if update.get("of"):
                yield rule.model_copy(update=update)
