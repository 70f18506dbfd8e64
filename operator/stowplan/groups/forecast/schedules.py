"""When a CronJob starts its next runs, as Kubernetes reads its schedule."""

import re
from collections.abc import Iterator
from datetime import datetime
from itertools import count
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError

from stowplan.model.quantity import parse_duration

_NAMED = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}


def starts(schedule: str, time_zone: str | None, after: float, last: float | None = None) -> Iterator[float]:
    """The starts later than `after`, or none if the schedule is invalid. `@every` counts from the `last` start."""
    if prefixed := re.fullmatch(r"(?:CRON_)?TZ=(\S+)\s+(.*)", schedule.strip()):
        time_zone, schedule = prefixed[1], prefixed[2]
    if schedule.startswith("@every "):
        if period := int(parse_duration(schedule.removeprefix("@every ").strip()) or 0):
            first = after + period - (0 if last is None else (after - last) % period)
            yield from (first + period * run for run in count())
        return
    fields = _NAMED.get(schedule.strip(), schedule).replace("?", "*").split()
    if len(fields) != 5:
        return
    # Where cronsim follows Debian and Kubernetes does not: a day field with a step is no wildcard, so that either
    # day field may match; and, with a field for seconds, nothing is made up for or left out when the clocks change.
    fields[2], fields[4] = re.sub(r"^\*/(?!1$)", "1-31/", fields[2]), re.sub(r"^\*/(?!1$)", "0-6/", fields[4])
    try:
        times = CronSim(" ".join(["0", *fields]), datetime.fromtimestamp(after, ZoneInfo(time_zone or "UTC")))
    except (CronSimError, ZoneInfoNotFoundError, ValueError, OSError):
        return
    yield from (time.timestamp() for time in times)
