"""`stowplan run`."""

import gc
import socket
import sys
from typing import Any

import click

from stowplan.cli.cluster_options import prometheus_client, prometheus_options
from stowplan.cli.parameters import PATH


class _HostAndPort(click.ParamType):  # type: ignore[type-arg]
    name = "HOST:PORT"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[str, int]:
        host, colon, port = str(value).rpartition(":")
        if not (colon and port.isdecimal() and 0 < int(port) < 2**16):
            self.fail(f"expected HOST:PORT, not {value!r}", param, ctx)
        return host.strip("[]"), int(port)  # No host means every address, IPv4 and IPv6.


@click.command(context_settings={"show_default": True})
@click.option("--kubeconfig", type=PATH, metavar="FILE", help="By default kubectl's, or in a pod its service account.")
@click.option("--context", metavar="NAME", help="The kubeconfig's context.")
@click.option(
    "--binding",
    type=click.Choice(["extender", "direct"]),
    default="extender",
    help="Bind when a kube-scheduler asks, or without one.",
)
@click.option("--scheduler-name", default="stowplan", metavar="NAME", help="The schedulerName of the pods to place.")
@click.option("--extender-address", type=_HostAndPort(), default="127.0.0.1:8888", help="For kube-scheduler.")
@click.option("--metrics-address", type=_HostAndPort(), default="127.0.0.1:9090", help="/metrics, /healthz, /readyz.")
@click.option("--advertise-host", metavar="HOST", help="Where other replicas reach the metrics address.")
@click.option("--lease-name", default="stowplan", metavar="NAME", help="The Lease that elects the leader.")
@click.option(
    "--lease-seconds", type=click.IntRange(3, 3600), default=15, help="How long a standby waits for a silent leader."
)
@click.option(
    "--partial-set-seconds",
    type=click.IntRange(1),
    default=30,
    help="How long a partly bound gang may wait for the rest, before it is evicted.",
)
@click.option(
    "--adopt",
    type=click.Choice(["none", "labelled", "moves", "all"]),
    default="none",
    help="Serve the webhook, and adopt the labelled namespaces, or at this level all but the system's too.",
)
@click.option("--webhook-address", type=_HostAndPort(), default="127.0.0.1:10250", help="For the API server.")
@click.option(
    "--webhook-name",
    default="stowplan-webhook",
    metavar="NAME",
    help="The webhook's MutatingWebhookConfiguration, and its Service.",
)
@prometheus_options
@click.option("--dask", metavar="ADDRESS", help="Solve the parts of a large full optimisation on this Dask cluster.")
@click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info")
@click.option("--log-format", type=click.Choice(["json", "text"]), default="json")
def command(metrics_address: tuple[str, int], advertise_host: str | None, dask: str | None, **options: Any) -> None:
    """Place a live cluster's pods, until stopped."""
    import uvloop

    from stowplan.kube.credentials import load_credentials
    from stowplan.runtime import logs
    from stowplan.runtime.process import operate
    from stowplan.runtime.settings import Address, RunSettings
    from stowplan_optimizer.parts import DaskExecutor

    credentials = load_credentials(options.pop("kubeconfig"), options.pop("context"))
    logs.configure(options.pop("log_level"), options.pop("log_format"))
    host, port = metrics_address
    prometheus = [options.pop(f"prometheus_{name}") for name in ("url", "token_file", "ca_file", "match", "header")]
    settings = RunSettings(
        extender_address=Address(*options.pop("extender_address")),
        webhook_address=Address(*options.pop("webhook_address")),
        metrics_address=Address(host, port),
        peer_address=Address(advertise_host or (socket.gethostname() if host in ("", "0.0.0.0", "::") else host), port),
        prometheus=prometheus_client(*prometheus),
        executor=DaskExecutor(dask) if dask else None,
        **options,
    )
    sys.setswitchinterval(0.0005)  # The event loop shares the interpreter with kopf's thread, and must not wait long.
    gc.set_threshold(2_000, 20, 100)  # Most objects here are replaced, and never become garbage in a cycle.
    uvloop.run(operate(settings, credentials))
