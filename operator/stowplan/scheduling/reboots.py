"""How often the autoscaler gives nodes back only to start others like them, and so what an idle node is worth."""

from collections import defaultdict, deque

_DAY, _DAY_HOURS = 86_400, 24


class Reboots:
    """Nodes of one price count as alike. It remembers a day."""

    def __init__(self) -> None:
        self._removed: dict[float, deque[float]] = defaultdict(deque)
        self._added: dict[float, deque[float]] = defaultdict(deque)

    def node_removed(self, price: float, now: float) -> None:
        _recent(self._removed[_kind(price)], now).append(now)

    def node_added(self, price: float, now: float) -> None:
        """Only a node that takes the place of a removed one counts: keeping a node would not have avoided growth."""
        kind = _kind(price)
        if kind in self._removed and len(_recent(self._added[kind], now)) < len(_recent(self._removed[kind], now)):
            self._added[kind].append(now)

    def __bool__(self) -> bool:
        return bool(self._added)

    def gain(self, price: float, hours: float, boot_cost: float, now: float) -> float:
        """What it saves to keep an idle node for these hours, if anything: a boot, less the hours until that boot."""
        boots = len(_recent(self._added.get(_kind(price), deque()), now))
        kept = min(hours, _DAY_HOURS / boots) if boots else 0.0
        return max(0.0, kept * (boot_cost * boots / _DAY_HOURS - price))


def _kind(price: float) -> float:
    return float(f"{price:.3g}")


def _recent(times: deque[float], now: float) -> deque[float]:
    while times and times[0] < now - _DAY:
        times.popleft()
    return times
