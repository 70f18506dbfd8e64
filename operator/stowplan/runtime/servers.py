"""The two listeners: the extender for the scheduler beside us, and metrics, health and peers' calls for the rest."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Protocol

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from stowplan.extender import server
from stowplan.extender.protocol import Verbs
from stowplan.extender.standby import PEER_PREFIX
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.settings import Address, RunSettings
from stowplan_optimizer.errors import InputError


class Served(Protocol):
    def verbs(self) -> Verbs: ...

    def peer_verbs(self) -> Verbs: ...

    def why_unready(self) -> str | None: ...

    def why_unhealthy(self) -> str | None: ...

    def refresh_metrics(self) -> None: ...


@contextlib.asynccontextmanager
async def serving(process: Served, settings: RunSettings, metrics: Metrics, token: str) -> AsyncIterator[None]:
    async def scrape(request: web.Request) -> web.Response:
        process.refresh_metrics()
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = await asyncio.to_thread(encode, metrics.registry)  # Thousands of services would hold up the extender.
        return web.Response(body=body, headers={"Content-Type": content_type})

    public = [
        web.get("/metrics", scrape),
        web.get("/healthz", _probe(process.why_unhealthy)),
        web.get("/readyz", _probe(process.why_unready)),
    ]
    async with contextlib.AsyncExitStack() as stack:
        if settings.binding == "extender":
            public += server.routes(process.peer_verbs, lambda *_: None, prefix=PEER_PREFIX, token=token)
            extender = server.routes(process.verbs, metrics.record_request)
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
    # Cancelling a handler whose caller has gone is how the barrier learns that the scheduler has let go of a pod.
    runner = web.AppRunner(
        application, access_log=None, handler_cancellation=True, shutdown_timeout=0.5, auto_decompress=False
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host, address.port, backlog=1024).start()
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {error.strerror or error}") from error
        yield
    finally:
        await runner.cleanup()
