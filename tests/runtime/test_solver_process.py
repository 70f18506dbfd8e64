import asyncio
import gc
import math
import os
import time

import pytest

from stowplan.actuator.solver_process import SolverProcess, SolverProcessError


def test_a_worker_outlives_a_failure_a_crash_and_an_overrun():
    async def scenario():
        worker = SolverProcess(os.getpid)
        try:
            first = await worker.call(os.getpid, timeout=60)
            with pytest.raises(SolverProcessError, match="ValueError"):
                await worker.call(math.sqrt, -1, timeout=60)
            assert await worker.call(print, "a library's chatter", timeout=60) is None
            assert await worker.call(os.getpid, timeout=60) == first != os.getpid()
            with pytest.raises(SolverProcessError, match="crashed"):
                await worker.call(os._exit, 1, timeout=60)
            with pytest.raises(SolverProcessError, match="overran"):
                await worker.call(time.sleep, 60, timeout=0.05)
            assert await worker.call(math.sqrt, 4, timeout=60) == 2
        finally:
            worker.stop()

    asyncio.run(scenario())


def test_a_background_worker_leaves_no_garbage_from_one_call_to_the_next():
    async def garbage_left():
        worker = SolverProcess(os.getpid, background=True)
        try:
            await worker.call(exec, "for _ in range(10_000): (cycle := []).append(cycle)", {}, timeout=60)
            return await worker.call(gc.collect, timeout=60)
        finally:
            worker.stop()

    assert asyncio.run(garbage_left()) < 1000
