"""Periodic garbage collection, so that memory depends on the cluster's size and not on the operator's age."""

import asyncio
import ctypes
import gc
from collections.abc import Awaitable, Callable

_COLLECT_EVERY = 60.0


async def collect_garbage(listed: Callable[[], Awaitable[object]]) -> None:
    """Broken connections and ended leader sessions leave reference cycles, which Python would keep for hours."""
    await listed()
    gc.freeze()  # The collector need not walk the whole cluster again and again.
    # glibc keeps the free pages between those in use until it is asked for them. Other C libraries lack the call.
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while True:
        await asyncio.sleep(_COLLECT_EVERY)
        gc.collect()
        if trim:
            trim(ctypes.c_size_t(0))
