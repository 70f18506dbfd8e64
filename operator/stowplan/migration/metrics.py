"""The metrics of moves and of service levels. Only the leader exports them."""

import time
from collections import Counter as Tally
from collections.abc import Iterator, Mapping

from prometheus_client import Counter, Gauge, Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stowplan.migration.availability import Account

# Bounds the series that name a service. Those nearest to a breach are the ones exported.
MOST_SERVICES = 1000


class MigrationMetrics(Collector):
    def __init__(self, accounts: Mapping[str, Account]) -> None:
        self._accounts = accounts
        self.steps = Counter(
            "stowplan_migration_steps", "Steps of plans that have ended.", ["action", "result"], registry=None
        )
        self.searches = Counter("stowplan_migration_searches", "Searches for a plan.", registry=None)
        self.plans = Counter("stowplan_migration_plans", "Plans that have ended.", ["phase"], registry=None)
        self.saved = Counter(
            "stowplan_migration_saved_hourly_cost", "The hourly cost of the nodes that plans emptied.", registry=None
        )
        self.under_way = Gauge("stowplan_migration_moves_in_progress", "Moves under way.", registry=None)
        self.on_offer = Gauge(
            "stowplan_migration_proposed_hourly_saving", "The saving of the best plan not yet begun.", registry=None
        )
        for action in ("move", "evict"):
            for result in ("succeeded", "failed"):
                self.steps.labels(action, result)
        for phase in ("Succeeded", "Failed", "Stale"):
            self.plans.labels(phase)

    def collect(self) -> Iterator[Metric]:
        for metric in (self.steps, self.searches, self.plans, self.saved, self.under_way, self.on_offer):
            yield from metric.collect()
        yield from self._service_levels()

    def _service_levels(self) -> Iterator[Metric]:
        labels = ["service_namespace", "elastic_service", "tier"]
        share = GaugeMetricFamily(
            "stowplan_service_availability_ratio", "Availability so far in the billing period.", labels=labels
        )
        left = GaugeMetricFamily(
            "stowplan_service_remaining_downtime_seconds", "Downtime left before a breach.", labels=labels
        )
        breaches = GaugeMetricFamily(
            "stowplan_service_breached_periods", "Billing periods in which the objective was breached.", labels=labels
        )
        in_breach = GaugeMetricFamily("stowplan_services_in_breach", "Services in breach this period.", labels=["tier"])
        now = time.time()
        # A service that is up loses no more time, so the record that was last written is good enough.
        records = [
            (each, each.record if each.record.available else each.as_of(now)) for each in list(self._accounts.values())
        ]
        records.sort(key=lambda pair: pair[1].remaining_downtime_seconds)
        for account, record in records[:MOST_SERVICES]:
            names = [account.service.metadata.namespace, account.service.metadata.name, account.tier.name]
            share.add_metric(names, record.availability / 100)
            left.add_metric(names, record.remaining_downtime_seconds)
            breaches.add_metric(names, record.breaches)
        by_tier: Tally[str] = Tally()
        for account, record in records:
            by_tier[account.tier.name] += record.breached
        for tier, count in by_tier.items():
            in_breach.add_metric([tier], count)
        yield from (share, left, breaches, in_breach)
