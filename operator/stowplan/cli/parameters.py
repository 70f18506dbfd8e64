"""Types of value that several commands take."""

import math
from typing import Any

import click

PATH = click.Path(readable=False)
"""It only has the shell complete file names: what opens the file says in one line what is wrong with it."""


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
