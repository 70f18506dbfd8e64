"""The options that say which cluster a command is about: where to read it, and the what-ifs to apply."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

from stowplan.cli.garbage import rare_collections
from stowplan.cli.parameters import PATH, Percent

if TYPE_CHECKING:
    from stowplan.kube.prometheus import Prometheus
    from stowplan.model.snapshot import Snapshot
    from stowplan.whatif.what_if import WhatIf, WhatIfCluster

Command = Callable[..., None]
_ALLOWANCES = {"scratch": "Scratch", "kube-system": "KubeSystem"}


def _split(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",")]


def _scalings(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[tuple[str, int]]:
    pairs = [value.partition("=")[::2] for value in values]
    if not all(name and count.isdecimal() and len(count) < 10 for name, count in pairs):
        raise click.BadParameter("expected WORKLOAD=REPLICAS, as in deployment/web=10")
    return [(name, int(count)) for name, count in pairs]


_PROMETHEUS = [
    click.option("--prometheus-url", metavar="URL", help="Learn the pods' use and Karpenter's prices from it."),
    click.option("--prometheus-token-file", type=PATH, metavar="FILE", help="A bearer token for it."),
    click.option("--prometheus-ca-file", type=PATH, metavar="FILE", help="The authority of its certificate."),
    click.option(
        "--prometheus-match", multiple=True, metavar="LABEL=VALUE", help="Read only such series, as in cluster=prod."
    ),
    click.option("--prometheus-header", multiple=True, metavar="'NAME: VALUE'", help="Such as Mimir's X-Scope-OrgID."),
]
_CLUSTER = [
    click.argument("sources", nargs=-1, type=PATH, metavar="[FILE|DIR|-]..."),
    click.option("--kubeconfig", type=PATH, metavar="FILE", help="With no dump: the cluster, which is only read."),
    click.option("--context", metavar="NAME", help="With no dump: the kubeconfig's context."),
    click.option("-n", "--namespace", metavar="NAME", help="Where to look for names. The whole cluster is still read."),
    click.option(
        "--without-node", multiple=True, callback=_split, metavar="NAME", help="Suppose it gone; * is any text."
    ),
    click.option("--without-zone", multiple=True, callback=_split, metavar="ZONE", help="Suppose its nodes gone."),
    click.option("--add", multiple=True, type=PATH, metavar="FILE", help="Suppose these manifests applied."),
    click.option("--scale", multiple=True, callback=_scalings, metavar="WORKLOAD=N", help="Suppose it had N replicas."),
    click.option("--instance-types", type=PATH, metavar="CSV|builtin", help="Nodes that could be bought, with prices."),
    click.option(
        "--spot-percent", type=Percent(1, 100), metavar="PERCENT", help="Of the on-demand price: 35 by default."
    ),
    click.option(
        "--max-fill", type=Percent(1, 100), metavar="PERCENT", help="Fill no node's CPU or memory beyond this."
    ),
    click.option(
        "--allow",
        multiple=True,
        type=click.Choice(list(_ALLOWANCES)),
        help="Also move pods with emptyDir volumes, or those in kube-system with no budget. Repeatable.",
    ),
    click.option("--launch", is_flag=True, help="The plan may buy nodes from NodePools or borrow one, and says when."),
    click.option(
        "--survive",
        type=click.Choice(["node", "zone", "none"], case_sensitive=False),
        help="Leave room for the pods of any one lost node or zone.  [default: node]",
    ),
    click.option(
        "--spread",
        type=click.Choice(["keep", "ignore"], case_sensitive=False),
        help="Whether replicas stay spread, and soft rules end no worse.  [default: keep]",
    ),
    click.option("--tight", is_flag=True, help="The cheapest layout: --survive none --spread ignore."),
    click.option("--rightsize", is_flag=True, help="Suppose that the pods had the requests that their use calls for."),
    click.option(
        "--use",
        type=click.Choice(["count", "ignore"], case_sensitive=False),
        help="Whether a pod counts its measured use where that is above its request.  [default: count]",
    ),
    *_PROMETHEUS,
]


def _decorate(command: Command, options: list[Any]) -> Command:
    return functools.reduce(lambda result, option: option(result), reversed(options), command)


def prometheus_options(command: Command) -> Command:
    return _decorate(command, _PROMETHEUS)


def prometheus_client(
    url: str | None, token_file: str | None, ca_file: str | None, matchers: tuple[str, ...], headers: tuple[str, ...]
) -> Prometheus | None:
    if url is None:
        if token_file or ca_file or matchers or headers:
            raise click.UsageError("a token, authority, matcher or header for Prometheus needs --prometheus-url")
        return None
    from stowplan.kube.prometheus import Prometheus

    return Prometheus(url, token_file=token_file, ca_file=ca_file, matchers=matchers, headers=headers)


@dataclass(frozen=True)
class ClusterOptions:
    """The values of the shared options, one field for each."""

    sources: tuple[str, ...]
    kubeconfig: str | None
    context: str | None
    namespace: str | None
    without_node: list[str]
    without_zone: list[str]
    add: tuple[str, ...]
    scale: list[tuple[str, int]]
    instance_types: str | None
    spot_percent: float | None
    max_fill: float | None
    survive: str | None
    spread: str | None
    tight: bool
    allow: tuple[str, ...]
    launch: bool
    rightsize: bool
    use: str | None
    prometheus_url: str | None
    prometheus_token_file: str | None
    prometheus_ca_file: str | None
    prometheus_match: tuple[str, ...]
    prometheus_header: tuple[str, ...]

    def scenario(self, now: float) -> WhatIfCluster:
        from stowplan.model.dump import read_objects
        from stowplan.provisioning.instance_types import builtin_types
        from stowplan.whatif.measuring import add_use
        from stowplan.whatif.type_lists import read_instance_types
        from stowplan.whatif.what_if import WhatIf, WhatIfCluster

        if self.sources and (self.kubeconfig or self.context):
            raise click.UsageError("give a dump, or --kubeconfig and --context, but not both")
        if self.rightsize and self.use == "ignore":
            raise click.UsageError("--rightsize needs the use that --use ignore leaves out")
        prometheus = prometheus_client(
            self.prometheus_url,
            self.prometheus_token_file,
            self.prometheus_ca_file,
            self.prometheus_match,
            self.prometheus_header,
        )
        notes: list[str] = []
        builtin = self.instance_types == "builtin"
        types = read_instance_types(self.instance_types, notes) if self.instance_types and not builtin else []
        added = [(path, read_objects([path], self.namespace)) for path in self.add]
        today = self._read()
        today.notes += notes
        what_if = WhatIf(
            without_nodes=self.without_node,
            without_zones=self.without_zone,
            added=added,
            scaled=self.scale,
            namespace=self.namespace,
            launch=self.launch,
            rightsize=self.rightsize,
            policy={
                "demand.use": "Count" if self.rightsize else self.use and self.use.title(),
                "prices.spotPercent": self.spot_percent,
                "headroom.maxFill": self.max_fill,
                "headroom.survive": self._margin(self.survive, "none"),
                "spread": self._margin(self.spread, "ignore"),
                "migration.allow": [_ALLOWANCES[each] for each in self.allow] or None,
            },
            instance_types=builtin_types(today.nodes.values()) if builtin else types,
        )
        if prometheus is None:
            add_use(today, now)
            return WhatIfCluster(today, what_if)
        import asyncio

        return asyncio.run(_with_metrics(today, what_if, prometheus, now))

    def _margin(self, chosen: str | None, when_tight: str) -> str | None:
        """The policy's spelling of a flag's value."""
        if self.tight and chosen not in (None, when_tight):
            raise click.UsageError("--tight means --survive none --spread ignore; give it or them")
        return when_tight.title() if self.tight else chosen and chosen.title()

    def _read(self) -> Snapshot:
        if self.sources:
            from stowplan.model.dump import read_dump

            return read_dump(self.sources)
        from stowplan.kube.live import read_cluster

        return read_cluster(self.kubeconfig, self.context)


async def _with_metrics(today: Snapshot, what_if: WhatIf, prometheus: Prometheus, now: float) -> WhatIfCluster:
    from stowplan.cli.progress import status_line
    from stowplan.kube.karpenter_prices import karpenter_prices
    from stowplan.whatif.changes import with_policy
    from stowplan.whatif.measuring import add_use, read_history
    from stowplan.whatif.pricing import catalog_of
    from stowplan.whatif.what_if import WhatIfCluster

    policy, status, learned = catalog_of(with_policy(today, what_if.policy)).policy.demand, [""], None
    async with prometheus:
        if policy.use == "Count":
            with status_line(lambda: status[0], hint=""):
                learned = await read_history(today, prometheus, policy, now, functools.partial(status.__setitem__, 0))
        add_use(today, now, learned)
        try:
            today.add(await karpenter_prices(prometheus, now))
        except OSError as error:
            today.notes.append(f"Karpenter's prices could not be read. {error}")
        scenario = WhatIfCluster(today, what_if)
        await scenario.learn(prometheus, now)
    for warning in prometheus.take_warnings():
        scenario.snapshot.notes.append(f"What Prometheus gave may be incomplete. It warned: {warning}")
    return scenario


def cluster_options(command: Command) -> Command:
    """Adds the options, and hands them to the command as one `cluster`."""

    @functools.wraps(command)
    @rare_collections()
    def with_cluster(**arguments: Any) -> None:
        cluster = ClusterOptions(**{each.name: arguments.pop(each.name) for each in fields(ClusterOptions)})
        command(cluster=cluster, **arguments)

    return _decorate(with_cluster, _CLUSTER)
