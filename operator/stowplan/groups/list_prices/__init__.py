"""The built-in catalogue: the instance types of AWS, GCP and Azure, with list prices. NOTICE gives the sources."""

import gzip
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import msgspec

CATALOGUE = Path(__file__).with_name("catalogue.json.gz")


class ListedType(msgspec.Struct, array_like=True, frozen=True):
    """An instance type. A few have a price and no known shape: those have no cores."""

    architecture: str = ""
    cores: float = 0
    memory_mib: int = 0
    gpus: int = 0  # NVIDIA's
    pods: int = 0
    allocatable_memory: str = ""  # a quantity, where the source estimates it
    prices: list[float] = []  # US dollars an hour on demand, for each of its cloud's regions; 0 where it is not sold


class Cloud(msgspec.Struct, frozen=True):
    name: str
    date: str
    regions: list[str]  # the first stands in for any that is not listed
    types: dict[str, msgspec.Raw]  # each a ListedType, decoded when it is asked for


class Listing(NamedTuple):
    name: str
    cloud: Cloud
    type: ListedType

    def price_in(self, region: str) -> tuple[float, str]:
        """The price and its region, which is another one if this region has none."""
        prices = {name: price for name, price in zip(self.cloud.regions, self.type.prices, strict=True) if price}
        region = region if region in prices else next(iter(prices))
        return prices[region], region


def _plain(name: str) -> str:
    """Lists spell Azure's Standard_D4s_v5 also as d4s-v5."""
    return name.lower().removeprefix("standard_").replace("_", "-")


@cache
def _index() -> dict[str, tuple[str, Cloud]]:
    clouds = msgspec.json.decode(gzip.decompress(CATALOGUE.read_bytes()), type=list[Cloud])
    return {_plain(name): (name, cloud) for cloud in clouds for name in cloud.types}


@lru_cache(maxsize=4096)
def listing(instance_type: str) -> Listing | None:
    """The catalogue is read when a type is first looked up."""
    if not instance_type or (found := _index().get(_plain(instance_type))) is None:
        return None
    name, cloud = found
    return Listing(name, cloud, msgspec.json.decode(cloud.types[name], type=ListedType))
