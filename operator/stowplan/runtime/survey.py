"""Stands where migration will: it moves nothing."""

import asyncio
from collections.abc import Collection, Mapping, Sequence

from stowplan.actuator.hooks import Migrator, Operator
from stowplan.cluster.objects import Pod
from stowplan.services.sets import PodSet


class _Still:
    async def recover(self) -> None:
        pass

    async def run(self) -> None:
        await asyncio.Future()

    def claim(self, waiting: Sequence[Pod]) -> Mapping[str, tuple[str, str]]:
        return {}

    def on_changed(self, set_keys: Collection[str]) -> None:
        pass

    def on_unplaced(self, sets: Sequence[PodSet]) -> None:
        pass


def make_migrator(operator: Operator) -> Migrator:
    return _Still()
