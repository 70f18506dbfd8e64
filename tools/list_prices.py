"""Writes the built-in catalogue of instance types and list prices: `python -m tools.list_prices FOLDER`.

FOLDER holds a git clone of each repository in SOURCES, under its own name. Only their tables are read, at the commits
named there. To bring the prices up to date, change those commits.
"""

import gzip
import re
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

import click
import msgspec
import yaml

from stowplan.groups.list_prices import CATALOGUE, Cloud, ListedType


class Source(NamedTuple):
    repository: str
    commit: str
    credit: str


AWS = Source(
    "aws/karpenter-provider-aws",
    "1d927085dd81a9df9301e613f371dac5b4d16bfe",
    "AWS's prices and shapes. Copyright Amazon.com, Inc. or its affiliates.",
)
AZURE = Source(
    "Azure/karpenter-provider-azure",
    "352646f599290c3a6d2f9710fb535a7b288f88ed",
    "Azure's prices, with a few that are far above their series' corrected. Copyright Microsoft Corporation.",
)
AZURE_SHAPES = Source(
    "kubernetes/autoscaler",
    "55c37cd5eb550756c5ccc5a89e9068d77797e575",
    "Azure's shapes. Copyright The Kubernetes Authors.",
)
GCP = Source(
    "Cyclenerd/google-cloud-pricing-cost-calculator",
    "fd66b26ff84fee5cdd94f341ea89206e76c06b99",
    "GCP's prices and shapes. Copyright Nils Knieling; in part based on Google's work, under CC BY 4.0.",
)
SOURCES = AWS, AZURE, AZURE_SHAPES, GCP

_KUBELET_PODS = 110
_TOO_HIGH = 1.25
_GCP_ARM = ("t2a", "c4a", "n4a", "a4x")
_GCP_NOT_GPUS = {"cpu", "ram", "cost", "local-ssd", "type"}

Prices = dict[str, dict[str, float]]  # by region, then by type
Shapes = dict[str, ListedType]


def read(folder: Path, source: Source, path: str) -> str:
    clone = folder / source.repository.partition("/")[2]
    return subprocess.check_output(["git", "-C", clone, "show", f"{source.commit}:{path}"], text=True)


def sections(heading: str, text: str) -> Iterator[tuple[str, str]]:
    """The text after each match of `heading`, with what its one group matched."""
    parts = re.split(heading, text)
    return zip(parts[1::2], parts[2::2], strict=True)


def go_prices(heading: str, text: str) -> Prices:
    entry = re.compile(r'"([\w.-]+)":\s+([0-9.]+),')
    return {
        region: {name: float(price) for name, price in entry.findall(part)} for region, part in sections(heading, text)
    }


def generated_on(text: str) -> str:
    return re.findall(r"generated at ([-0-9]{10})", text)[0]


def cloud(name: str, date: str, home: str, prices: Prices, shapes: Shapes) -> Cloud:
    regions = [home, *sorted(prices.keys() - {home})]
    types = {}
    for each in sorted({each for listed in prices.values() for each, price in listed.items() if price}):
        hourly = [float(f"{prices[region].get(each, 0):.6g}") or 0 for region in regions]
        entry = msgspec.structs.replace(shapes.get(each, ListedType()), prices=hourly)
        types[each] = msgspec.Raw(msgspec.json.encode(entry))
    return Cloud(name, date, regions, types)


def aws(folder: Path) -> Cloud:
    tables = [read(folder, AWS, f"pkg/providers/pricing/zz_generated.pricing_aws{end}.go") for end in ("", "_us_gov")]
    shapes = {}
    for name, part in sections(r"### `(.+)`", read(folder, AWS, "website/content/en/docs/reference/instance-types.md")):
        facts = dict(re.findall(r"\|(?:karpenter.k8s.aws/)?([^|\n]+)\|([^|\n]+)\|", part))
        shapes[name] = ListedType(
            architecture=facts["kubernetes.io/arch"],
            cores=int(facts["instance-cpu"]),
            memory_mib=int(facts["instance-memory"]),
            gpus=int(facts.get("nvidia.com/gpu", 0)),
            pods=int(facts["pods"]),
            allocatable_memory=facts["memory"],
        )
    return cloud("AWS", generated_on(tables[0]), "us-east-1", go_prices(r'"([-\w]+)": \{', "".join(tables)), shapes)


def azure(folder: Path) -> Cloud:
    table = read(folder, AZURE, "pkg/providers/pricing/zz_generated.pricing.go")
    machines = read(folder, AZURE_SHAPES, "cluster-autoscaler/cloudprovider/azure/azure_instance_types.go")
    nvidia = yaml.safe_load(read(folder, AZURE, "pkg/utils/supported-gpus.yaml"))
    shapes = {}
    for name, part in sections(r'"([-\w]+)": \{', machines):
        facts = dict(re.findall(r'(\w+):\s+"?(\w+)', part))
        constrained = re.search(r"-([0-9]+)", name)  # Standard_E8-2s_v5 has 2 of an E8's cores
        cores = int(constrained[1] if constrained else facts["VCPU"])
        gpus = int(facts["GPU"]) if nvidia.get(name.lower(), {}).get("gpu") == "nvidia" else 0
        shapes[name] = ListedType(facts["Architecture"], cores, int(facts["MemoryMb"]), gpus, _KUBELET_PODS)
    # The table also lists dedicated hosts, and promotions that have ended.
    prices = {
        region: {name: price for name, price in listed.items() if re.fullmatch(r"Standard_[-\w]+(?<!Promo)", name)}
        for region, listed in go_prices(r'initialOnDemandPrices\["(\w+)"\]', table).items()
    }
    return cloud(
        "Azure",
        generated_on(table),
        "eastus",
        {region: _evened(listed, shapes) for region, listed in prices.items()},
        shapes,
    )


def _evened(prices: dict[str, float], shapes: Shapes) -> dict[str, float]:
    """Azure's table has a few prices for Windows among those for Linux.

    The sizes of a D, E or F series cost the same for each core, so a size that is far above the others gets their rate.
    """
    series = defaultdict(list)
    for name in prices.keys() & shapes.keys():
        if found := re.fullmatch(r"Standard_([DEF])[0-9]+([a-z]*_v[2-9])", name):
            series[found.groups(), shapes[name].memory_mib / shapes[name].cores].append(name)
    evened = dict(prices)
    for names in (each for each in series.values() if len(each) >= 3):
        rate = median_low(prices[name] / shapes[name].cores for name in names)
        usual = {name: rate * shapes[name].cores for name in names}
        evened |= {name: price for name, price in usual.items() if prices[name] > _TOO_HIGH * price}
    return evened


def gcp(folder: Path) -> Cloud:
    table = yaml.load(read(folder, GCP, "pricing.yml"), yaml.CSafeLoader)
    prices: Prices = {}
    shapes = {}
    for name, facts in table["compute"]["instance"].items():
        architecture = "arm64" if name.startswith(_GCP_ARM) else "amd64"
        gpus = int(sum(facts[key] for key in facts.keys() - _GCP_NOT_GPUS))
        shapes[name] = ListedType(architecture, facts["cpu"], round(facts["ram"] * 1024), gpus, _KUBELET_PODS)
        for region, cost in facts.get("cost", {}).items():
            prices.setdefault(region, {})[name] = cost.get("hour", 0)
    date = datetime.fromtimestamp(table["about"]["timestamp"], UTC).date().isoformat()
    return cloud("GCP", date, "us-central1", prices, shapes)


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    clouds = [aws(folder), gcp(folder), azure(folder)]
    CATALOGUE.write_bytes(gzip.compress(msgspec.json.encode(clouds), mtime=0))
    lines = [f"{CATALOGUE.name} holds on-demand Linux list prices in US dollars:", ""]
    lines += [f"{it.name}, as of {it.date}: {len(it.types):,} types in {len(it.regions)} regions" for it in clouds]
    lines += ["", "tools/list_prices.py takes the figures from these tables, each under the Apache License 2.0:"]
    lines += [f"\nhttps://github.com/{it.repository} at {it.commit}\n{it.credit}" for it in SOURCES]
    CATALOGUE.with_name("NOTICE").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
