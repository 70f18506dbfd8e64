"""The metrics of moves and of service levels. Only the leader exports them."""

import time
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product

from prometheus_client import Counter, Gauge, Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stowplan.api.plan import Adoption
from stowplan.migration.availability import Account

# Bounds the series that name a service. Those nearest to a breach are the ones exported.
_MOST_SERVICES = 1000
_counter, _gauge = partial(Counter, registry=None), partial(Gauge, registry=None)


class MigrationMetrics(Collector):
    def __init__(self, accounts: Mapping[str, Account]) -> None:
        self._accounts = accounts
        self.steps = _counter("stowplan_migration_steps", "Steps of plans that have ended.", ["action", "result"])
        self.searches = _counter("stowplan_migration_searches", "Searches for a plan.")
        self.plans = _counter("stowplan_migration_plans", "Plans that have ended.", ["phase"])
        self.saved = _counter(
            "stowplan_migration_saved_hourly_cost", "The hourly cost of the nodes that plans emptied."
        )
        self.under_way = _gauge("stowplan_migration_moves_in_progress", "Moves under way.")
        self.proposed = _gauge(
            "stowplan_migration_proposed_hourly_saving", "The saving of the best plan not yet begun."
        )
        self.paused = _gauge("stowplan_migration_paused", "1 while moves are paused after failures in a row.")
        self.payback = _gauge("stowplan_migration_payback_seconds", "The time in which moves for savings have to pay.")
        self.competing_pools = _gauge("stowplan_competing_node_pools", "NodePools that Karpenter consolidates too.")
        self.adoption: Adoption | None = None
        for labels in product(("move", "evict", "launch"), ("succeeded", "failed")):
            self.steps.labels(*labels)
        for phase in ("Succeeded", "Failed", "Stale"):
            self.plans.labels(phase)

    def collect(self) -> Iterator[Metric]:
        gauges = self.under_way, self.proposed, self.paused, self.payback
        for metric in (self.steps, self.searches, self.plans, self.saved, *gauges):
            yield from metric.collect()
        yield from self.competing_pools.collect()
        yield from self._adoption_savings()
        yield from self._service_levels()

    def _adoption_savings(self) -> Iterator[Metric]:
        alone = GaugeMetricFamily(
            "stowplan_adoption_hourly_saving", "What adopting one more namespace would add.", labels=["pod_namespace"]
        )
        for each in self.adoption.namespaces if self.adoption else ():
            if each.hourly_saving is not None:
                alone.add_metric([each.name], each.hourly_saving)
        together = self.adoption.all_namespaces if self.adoption else 0
        yield alone
        yield GaugeMetricFamily("stowplan_full_adoption_hourly_saving", "What adopting them all would add.", together)

    def _service_levels(self) -> Iterator[Metric]:
        family = partial(GaugeMetricFamily, labels=["service_namespace", "elastic_service", "tier"])
        share = family("stowplan_service_availability_ratio", "Availability so far in the billing period.")
        left = family("stowplan_service_remaining_downtime_seconds", "Downtime left before a breach.")
        breaches = family("stowplan_service_breached_periods", "Billing periods in which the objective was breached.")
        in_breach = GaugeMetricFamily("stowplan_services_in_breach", "Services in breach this period.", labels=["tier"])
        now, accounts = time.time(), list(self._accounts.values())
        # A service that is up loses no more time, so the record that was last written is good enough.
        records = [(each, each.record if each.record.available else each.as_of(now)) for each in accounts]
        records.sort(key=lambda pair: pair[1].remaining_downtime_seconds)
        for account, record in records[:_MOST_SERVICES]:
            names = [account.service.metadata.namespace, account.service.metadata.name, account.tier.name]
            share.add_metric(names, record.availability / 100)
            left.add_metric(names, record.remaining_downtime_seconds)
            breaches.add_metric(names, record.breaches)
        for tier in dict.fromkeys(each.tier.name for each in accounts):
            in_breach.add_metric([tier], sum(record.breached for each, record in records if each.tier.name == tier))
        yield from (share, left, breaches, in_breach)
