"""Iterators that yield to the event loop, so that a long loop does not keep the extender waiting."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

SLICE = 0.0005
_REST = 0.001
_Item = TypeVar("_Item")


async def in_slices(items: Iterable[_Item], *, rest: float = 0) -> AsyncIterator[_Item]:
    """Lets other work run whenever the caller has been busy for a while."""
    resumed = time.monotonic()
    for item in items:
        if time.monotonic() - resumed > SLICE:
            await asyncio.sleep(rest)
            resumed = time.monotonic()
        yield item


def at_leisure(items: Iterable[_Item]) -> AsyncIterator[_Item]:
    """For work that is not urgent. It pauses long enough for a whole HTTP request to be served in between."""
    return in_slices(items, rest=_REST)
