"""The extender over HTTP: reads and checks each request, and answers in the form in which it was asked."""

import secrets
import time
from collections.abc import Awaitable, Callable, Collection
from typing import TypeVar

import msgspec
from aiohttp import web

from stowplan.extender.names import read_names
from stowplan.extender.protocol import Args, BindArgs, NodeList, PodRef, PreemptArgs, Verbs

LARGEST_REQUEST = 32 * 2**20
VERBS = ("filter", "prioritize", "preempt", "bind")

_Message = TypeVar("_Message")
_args = msgspec.json.Decoder(Args).decode
_preempt_args = msgspec.json.Decoder(PreemptArgs).decode
_bind_args = msgspec.json.Decoder(BindArgs).decode


class _BadRequestError(ValueError):
    pass


def routes(
    verbs: Callable[[], Verbs],
    observe: Callable[[str, float], None],
    *,
    prefix: str = "",
    token: str | None = None,
) -> list[web.RouteDef]:
    """`verbs` gives whatever answers at the moment. With a `token`, callers must show it as their bearer token."""

    def route(verb: str, answer: Callable[[Verbs, bytes], Awaitable[object]]) -> web.RouteDef:
        async def handle(request: web.Request) -> web.Response:
            started = time.perf_counter()
            _screen(request, token)
            try:
                reply = await answer(verbs(), await _body(request))
            except _BadRequestError as error:
                return web.json_response({"Error": f"malformed request: {error}"}, status=400)
            observe(verb, time.perf_counter() - started)
            return web.Response(body=msgspec.json.encode(reply), content_type="application/json")

        return web.post(f"{prefix}/{verb}", handle)

    return [route(*each) for each in zip(VERBS, (_filter, _prioritize, _preempt, _bind), strict=True)]


def _screen(request: web.Request, token: str | None) -> None:
    shown = request.headers.get("Authorization", "").encode(errors="replace")
    if token is not None and not secrets.compare_digest(shown, f"Bearer {token}".encode()):
        raise web.HTTPUnauthorized
    if "Origin" in request.headers:  # A web page can reach loopback, and no scheduler sends this.
        raise web.HTTPForbidden
    if (request.content_length or 0) > LARGEST_REQUEST:
        raise web.HTTPRequestEntityTooLarge(LARGEST_REQUEST, request.content_length or 0)


async def _body(request: web.Request) -> bytes:
    """`request.read()` copies the body twice, and fresh pages for the copies can double the time of an answer."""
    chunks, size = [], 0
    async for chunk in request.content.iter_any():
        if (size := size + len(chunk)) > LARGEST_REQUEST:
            raise web.HTTPRequestEntityTooLarge(LARGEST_REQUEST, size)
        chunks.append(chunk)
    return b"".join(chunks)


def _read(decode: Callable[[bytes], _Message], body: bytes) -> _Message:
    try:
        return decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise _BadRequestError(str(error)[:200]) from None


def _offer(body: bytes) -> tuple[PodRef, Collection[str], dict[str, msgspec.Raw] | None]:
    args = _args(body)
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
    pod, names, nodes = _read(_offer, body)
    result = await verbs.filter(pod, names)
    if nodes is not None:
        result.nodes, result.node_names = NodeList([nodes[name] for name in result.node_names or ()]), None
    return result


async def _prioritize(verbs: Verbs, body: bytes) -> object:
    pod, names, _ = _read(_offer, body)
    return await verbs.prioritize(pod, names)


async def _preempt(verbs: Verbs, body: bytes) -> object:
    args = _read(_preempt_args, body)
    whole = {node: victims.as_meta() for node, victims in (args.node_name_to_victims or {}).items()}
    return await verbs.preempt(args.pod, args.node_name_to_meta_victims or whole)


async def _bind(verbs: Verbs, body: bytes) -> object:
    return await verbs.bind(_read(_bind_args, body))
