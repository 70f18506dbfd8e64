import asyncio

import pytest

from stowplan.kube import slices


@pytest.mark.parametrize(("walk", "rests"), [(slices.in_slices, False), (slices.at_leisure, True)])
def test_only_a_leisurely_walk_leaves_the_loop_idle_between_slices(monkeypatch, walk, rests):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    async def collect():
        return [item async for item in walk("abc")]

    monkeypatch.setattr(slices, "SLICE", -1)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    assert asyncio.run(collect()) == ["a", "b", "c"]
    assert [pause > 0 for pause in pauses] == [rests] * 3
