"""The extender's HTTP routes. A request with whole Nodes gets whole Nodes back, and one with names gets names."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Collection

import msgspec
from aiohttp import web
from prometheus_client import Histogram

from stowplan.extender.names import read_names
from stowplan.extender.protocol import Args, BindArgs, NodeList, PodRef, PreemptArgs, Verbs

LARGEST_REQUEST = 32 * 2**20
LONGEST_UPLOAD = 5.0
MOST_UNFINISHED_BYTES = 2 * LARGEST_REQUEST


def routes(
    verbs: Callable[[], Verbs], *, durations: Histogram | None = None, prefix: str = "", token: str | None = None
) -> list[web.RouteDef]:
    """`verbs` returns the leader's or the standby's verbs. If there is a `token`, callers must send it as a bearer."""

    bodies = _Bodies()

    def route(verb: str, answer: Callable[[Verbs, bytes], Awaitable[object]]) -> web.RouteDef:
        duration = durations.labels(verb) if durations else None

        async def handle(request: web.Request) -> web.Response:
            started = time.perf_counter()
            check_headers(request, token)
            try:
                reply = await answer(verbs(), await bodies.read(request))
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                return web.json_response({"Error": f"malformed request: {str(error)[:200]}"}, status=400)
            if duration:
                duration.observe(time.perf_counter() - started)
            return web.Response(body=msgspec.json.encode(reply), content_type="application/json")

        return web.post(f"{prefix}/{verb}", handle)

    return [
        route("filter", _filter),
        route("prioritize", _prioritize),
        route("preempt", _preempt),
        route("bind", _bind),
    ]


def check_headers(request: web.Request, token: str | None) -> None:
    shown = request.headers.get("Authorization", "").encode(errors="replace")
    if token is not None and not secrets.compare_digest(shown, f"Bearer {token}".encode()):
        raise web.HTTPUnauthorized
    if "Origin" in request.headers:  # Only browsers send this, and a web page can reach loopback.
        raise web.HTTPForbidden
    if (request.content_length or 0) > LARGEST_REQUEST:
        raise web.HTTPRequestEntityTooLarge(LARGEST_REQUEST, request.content_length or 0)


class _Bodies:
    """Reads request bodies, within limits on the time for each and on the memory for all that are unfinished."""

    def __init__(self) -> None:
        self._unfinished: dict[asyncio.Timeout, int] = {}

    async def read(self, request: web.Request) -> bytes:
        """`request.read()` copies the body twice, which can double the time to answer a request with many nodes."""
        chunks: list[bytes] = []
        size, limit = 0, asyncio.timeout(LONGEST_UPLOAD)
        try:
            async with limit:
                self._unfinished[limit] = 0
                async for chunk in request.content.iter_any():
                    if (size := size + len(chunk)) > LARGEST_REQUEST:
                        raise web.HTTPRequestEntityTooLarge(LARGEST_REQUEST, size)
                    chunks.append(chunk)
                    self._count(limit, size)
            return b"".join(chunks)
        except TimeoutError:
            refusal = web.HTTPRequestTimeout()
            refusal.force_close()
            raise refusal from None
        finally:
            chunks.clear()  # An exception's traceback would keep them.
            self._unfinished.pop(limit, None)

    def _count(self, limit: asyncio.Timeout, size: int) -> None:
        """The largest request gives way, so that stalled ones cannot shut out kube-scheduler's small ones."""
        if limit not in self._unfinished:
            raise TimeoutError
        self._unfinished[limit] = size
        if sum(self._unfinished.values()) > MOST_UNFINISHED_BYTES:
            largest = max(self._unfinished, key=self._unfinished.__getitem__)
            del self._unfinished[largest]
            if not largest.expired():
                largest.reschedule(0)


def _pod_and_nodes(body: bytes) -> tuple[PodRef, Collection[str], dict[str, msgspec.Raw] | None]:
    args = msgspec.json.decode(body, type=Args)
    try:
        if (names := read_names(args.node_names)) is not None:
            return args.pod, names, None
    except msgspec.DecodeError as error:
        raise msgspec.DecodeError(f"NodeNames: {error}") from None
    if args.nodes is None:
        raise msgspec.DecodeError("neither Nodes nor NodeNames is given")
    nodes = args.nodes.by_name()
    return args.pod, nodes.keys(), nodes


async def _filter(verbs: Verbs, body: bytes) -> object:
    pod, names, nodes = _pod_and_nodes(body)
    result = await verbs.filter(pod, names)
    if nodes is not None:
        result.nodes, result.node_names = NodeList([nodes[name] for name in result.node_names or ()]), None
    return result


async def _prioritize(verbs: Verbs, body: bytes) -> object:
    pod, names, _ = _pod_and_nodes(body)
    return await verbs.prioritize(pod, names)


async def _preempt(verbs: Verbs, body: bytes) -> object:
    args = msgspec.json.decode(body, type=PreemptArgs)
    whole = {node: victims.as_meta() for node, victims in (args.node_name_to_victims or {}).items()}
    return await verbs.preempt(args.pod, args.node_name_to_meta_victims or whole)


async def _bind(verbs: Verbs, body: bytes) -> object:
    return await verbs.bind(msgspec.json.decode(body, type=BindArgs))
