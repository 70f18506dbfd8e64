"""Types of value that several commands take."""

import contextlib
import math
from concurrent.futures import Executor
from typing import Any

import click

PATH = click.Path(readable=False)
"""Gives shell completion of file names, and checks nothing: the code that opens the file reports any error."""


class Amount(click.FloatRange):
    """Unlike click's own range, it refuses `nan`, which passes every comparison with the ends."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        amount = float(super().convert(value, param, ctx))
        if math.isnan(amount):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return amount


class Percent(Amount):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        return super().convert(str(value).removesuffix("%"), param, ctx)


def dask_executor(address: str | None) -> contextlib.AbstractContextManager[Executor | None]:
    """A connection to the Dask cluster that `--dask` names, if it names one."""
    from stowplan_optimizer.parts import DaskExecutor

    return contextlib.nullcontext() if address is None else DaskExecutor(address).connect()
