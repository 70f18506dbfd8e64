"""The two HTTP servers: one for kube-scheduler's calls, and one for metrics, probes and other replicas' calls."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from stowplan.extender import server
from stowplan.extender.standby import PEER_PREFIX
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.settings import Address, RunSettings
from stowplan_optimizer.errors import InputError

if TYPE_CHECKING:
    from stowplan.runtime.process import Process

IDLE_SECONDS = 20.0
"""A connection is closed if no request's headers have arrived in this time. Our own client keeps one for 15 s."""


@contextlib.asynccontextmanager
async def serving(process: "Process", settings: RunSettings, metrics: Metrics, token: str) -> AsyncIterator[None]:
    async def scrape(request: web.Request) -> web.Response:
        await process.refresh_metrics()
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = await asyncio.to_thread(encode, metrics.registry)  # Thousands of services would hold up the extender.
        return web.Response(body=body, headers={"Content-Type": content_type})

    public = [
        web.get("/metrics", scrape),
        web.get("/healthz", _probe(process.why_unhealthy)),
        web.get("/readyz", _probe(process.why_unready)),
    ]
    async with contextlib.AsyncExitStack() as stack:
        if process.admission:
            public.append(process.admission.peer_route())
        if settings.binding == "extender":
            public += server.routes(process.peer_verbs, prefix=PEER_PREFIX, token=token)
            extender = server.routes(process.verbs, durations=metrics.extender_time)
            await stack.enter_async_context(_listening(settings.extender_address, extender))
        await stack.enter_async_context(_listening(settings.metrics_address, public))
        yield


def _probe(why_not: Callable[[], str | None]) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def answer(_: web.Request) -> web.Response:
        trouble = why_not()
        return web.Response(text=f"{trouble or 'ok'}\n", status=503 if trouble else 200)

    return answer


@contextlib.asynccontextmanager
async def _listening(address: Address, routes: list[web.RouteDef]) -> AsyncIterator[None]:
    application = web.Application()
    application.add_routes(routes)
    # A handler is cancelled when its caller hangs up. That frees a held /bind call.
    runner = web.AppRunner(
        application,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.5,
        auto_decompress=False,
        keepalive_timeout=IDLE_SECONDS,
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host or None, address.port, backlog=1024).start()
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {error.strerror or error}") from error
        yield
    finally:
        await runner.cleanup()
