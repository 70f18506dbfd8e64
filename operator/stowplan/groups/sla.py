"""Availability over a billing period, and the service credit that a breach forfeits.

This follows section III of Breitgand and Epstein, "SLA-aware placement of multi-virtual machine elastic services in
compute clouds" (2011): a service is available while its whole gang runs.
"""

from stowplan.api import Tier, seconds
from stowplan.api.base import epoch, timestamp
from stowplan.api.service import SlaRecord

# With this share of its allowed downtime left, or less, a service is about to breach its objective.
_AT_RISK = 0.25
_HOUR = 3600


def allowed_downtime(tier: Tier) -> float:
    return seconds(tier.billing_period) * (100 - tier.availability) / 100


def account(record: SlaRecord | None, tier: Tier, *, available: bool, now: float) -> SlaRecord | None:
    """Bring the record up to `now`, taking the service to have stayed as last seen. It begins once it is available."""
    if record is None:
        if not available:
            return None
        record = SlaRecord(period_start=timestamp(now), accounted_until=timestamp(now), available=True)
    period, allowed = seconds(tier.billing_period), allowed_downtime(tier)
    start, until = epoch(record.period_start), epoch(record.accounted_until)
    now = max(now, until)
    downtime, breached, breaches = record.downtime_seconds, record.breached, record.breaches
    lost = 0 if record.available else 1
    if ended := int((now - start) // period):
        breaches += not breached and downtime + lost * max(0, start + period - until) > allowed
        breaches += (ended - 1) * (lost * period > allowed)
        start += ended * period
        until, downtime, breached = start, 0.0, False
    downtime += lost * (now - until)
    if downtime > allowed and not breached:
        breached, breaches = True, breaches + 1
    return SlaRecord(
        period_start=timestamp(start),
        accounted_until=timestamp(now),
        available=available,
        downtime_seconds=round(downtime, 3),
        remaining_downtime_seconds=round(max(0.0, allowed - downtime), 3),
        availability=round(max(0.0, 100 * (1 - downtime / (now - start))), 4) if downtime and now > start else 100,
        breached=breached,
        breaches=breaches,
    )


def downtime_to_spare(tier: Tier, record: SlaRecord) -> float:
    """How much longer the service can be down before it is at risk."""
    return (1 - _AT_RISK) * allowed_downtime(tier) - record.downtime_seconds


def credit_at_stake(tier: Tier, record: SlaRecord | None) -> float:
    """The credit, in hours of the service's fee, that more downtime would soon forfeit. A breach has forfeited it."""
    if record is None or record.breached or downtime_to_spare(tier, record) > 0:
        return 0.0
    hours_billed = (epoch(record.accounted_until) - epoch(record.period_start)) / _HOUR
    return tier.service_credit / 100 * max(1.0, hours_billed)
