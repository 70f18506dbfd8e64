"""A proxy between the operator and the real API server, through which tests delay, refuse and lose requests."""

import asyncio
import contextlib
import ssl
import threading
import time

import aiohttp
from aiohttp import web

from tests.e2e.harness.processes import free_port
from tests.e2e.harness.release import NAMESPACE

LOSE_REPLY = "lose the reply"


def is_binding(request, pod=""):
    return request.path.endswith(f"{pod}/binding")


def is_pod_list(request):
    return request.path == "/api/v1/pods" and "watch" not in request.query


def is_watch(request, plural=""):
    return "watch" in request.query and request.path.endswith(plural)


def refusal(status, message="refused by the test"):
    return web.json_response({"kind": "Status", "code": status, "message": message}, status=status)


def throttled():
    return web.Response(status=429, text="Too many requests, please try again later.\n", headers={"Retry-After": "1"})


def expired():
    """How the server says, inside a watch, that its history no longer reaches back far enough."""
    status = {"kind": "Status", "code": 410, "reason": "Expired", "message": "too old resource version"}
    return web.Response(text=f'{{"type": "ERROR", "object": {web.json_response(status).text}}}\n')


class Proxy:
    """`rule` is an async function of the request. It returns a response of its own, LOSE_REPLY, or None to pass it on.

    The events of the kinds in `lagging`, by their plurals, are held back.
    `writes` lists the time, method and path of every request that is not a read.
    """

    def __init__(self, cluster, release):
        self.rule = None
        self.lagging = set()
        self.writes = []
        self._cluster = cluster
        self._watches = {}
        self._port = free_port()
        address = f"http://127.0.0.1:{self._port}"
        self.kubeconfig = cluster.write_kubeconfig(
            f"proxy-{self._port}", release.token, namespace=NAMESPACE, server=address
        )

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def cut_watches(self, plural=""):
        async def cut():
            for transport, path in list(self._watches.items()):
                if path.endswith(plural):
                    transport.abort()

        asyncio.run_coroutine_threadsafe(cut(), self._loop).result()

    async def _start(self):
        trust = ssl.create_default_context(cafile=self._cluster.authority)
        connector = aiohttp.TCPConnector(ssl=trust, limit=0)
        self._session = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout())
        self._runner = web.ServerRunner(web.Server(self._handle, handler_cancellation=True), shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self._port).start()

    async def _stop(self):
        await self._runner.cleanup()
        await self._session.close()

    async def _handle(self, request):
        body, transport = await request.read(), request.transport
        if request.method != "GET":
            self.writes.append((time.monotonic(), request.method, request.path))
        verdict = await self.rule(request) if self.rule else None
        if isinstance(verdict, web.Response):
            return verdict
        headers = {name: request.headers[name] for name in ("Authorization", "Content-Type") if name in request.headers}
        response = web.StreamResponse()
        try:
            url = self._cluster.server + request.raw_path
            async with self._session.request(request.method, url, data=body or None, headers=headers) as reply:
                if verdict == LOSE_REPLY:
                    raise ConnectionError
                if is_watch(request):
                    self._watches[transport] = request.path
                response.set_status(reply.status)
                response.content_type = reply.content_type
                await response.prepare(request)
                async for chunk in reply.content.iter_any():
                    while any(is_watch(request, plural) for plural in list(self.lagging)):
                        await asyncio.sleep(0.02)
                    await response.write(chunk)
        except (aiohttp.ClientError, ConnectionError):
            with contextlib.suppress(RuntimeError):
                transport.abort()
        finally:
            self._watches.pop(transport, None)
        return response
