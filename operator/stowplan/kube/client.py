"""A small asynchronous client for the API server. It keeps objects as JSON: the official models are far slower."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, Self, TypeVar
from urllib.parse import quote

import aiohttp
import msgspec
from aiohttp.abc import AbstractStreamWriter
from yarl import URL

if TYPE_CHECKING:
    from stowplan.kube.credentials import Credentials

Json = dict[str, Any]

MERGE_PATCH = "application/merge-patch+json"
STRATEGIC_PATCH = "application/strategic-merge-patch+json"
NO_REPLY = 0
PAGE_SIZE = 500

_THROTTLED_TRIES = 4
_FIRST_RETRY = 0.5
# Nobody reads the reply to a patch. Without this, each change of a plan's status would return the whole plan.
_METADATA_ONLY = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1,application/json"
_Reply = TypeVar("_Reply")


@dataclass(frozen=True, slots=True)
class Kind:
    """A kind of object, and where the API serves it."""

    api_version: str
    name: str
    plural: str

    def path(self, namespace: str | None = None, name: str | None = None, subresource: str | None = None) -> str:
        parts = ["/apis" if "/" in self.api_version else "/api", self.api_version]
        if namespace:
            parts += ["namespaces", quote(namespace, safe="")]
        parts.append(self.plural)
        parts += [quote(part, safe="") for part in (name, subresource) if part]
        return "/".join(parts)


PODS = Kind("v1", "Pod", "pods")
NODES = Kind("v1", "Node", "nodes")
NODE_POOLS = Kind("karpenter.sh/v1", "NodePool", "nodepools")
NODE_CLAIMS = Kind(NODE_POOLS.api_version, "NodeClaim", "nodeclaims")
RESOURCE_CLAIMS = Kind("resource.k8s.io/v1", "ResourceClaim", "resourceclaims")
SERVICES = Kind("stowplan.dev/v1alpha1", "ElasticService", "elasticservices")
POLICIES = Kind(SERVICES.api_version, "PlacementPolicy", "placementpolicies")
PLANS = Kind(SERVICES.api_version, "MigrationPlan", "migrationplans")


class Event(msgspec.Struct, gc=False):
    """A watch event. The object stays undecoded, so that its reader can decode only the fields that it needs."""

    type: str
    object: msgspec.Raw


class _Page(msgspec.Struct):
    metadata: Json = {}
    items: list[msgspec.Raw] | None = None


_event = msgspec.json.Decoder(Event).decode
_page = msgspec.json.Decoder(_Page).decode


class ApiError(Exception):
    """An error from the API server. With status NO_REPLY no answer came, and the request may have taken effect."""

    def __init__(self, status: int, message: str, details: Json | None = None, retry_after: float = 1.0) -> None:
        super().__init__(f"{status}: {message}" if status else message)
        self.status = status
        self.message = message
        self.causes = {cause.get("reason") for cause in (details or {}).get("causes") or ()}
        self.retry_after = retry_after

    @property
    def transient(self) -> bool:
        return self.status in (NO_REPLY, HTTPStatus.TOO_MANY_REQUESTS) or self.status >= 500


class FencedError(Exception):
    """A write was not sent, because this replica does not hold the Lease."""


class _FencedBody(aiohttp.BytesPayload):
    """A request body that checks the Lease again as it is sent, since connecting can take any length of time."""

    def __init__(self, value: bytes, content_type: str, may_write: Callable[[], bool]) -> None:
        super().__init__(value, content_type=content_type)
        self._may_write = may_write

    async def write_with_length(self, writer: AbstractStreamWriter, content_length: int | None) -> None:
        if not self._may_write():
            raise FencedError
        await super().write_with_length(writer, content_length)


class Api:
    """The client: `async with Api(credentials) as api`. It raises ApiError, or FencedError if not `may_write`."""

    def __init__(
        self,
        credentials: "Credentials",
        *,
        may_write: Callable[[], bool] = lambda: True,
        on_error: Callable[[str, int], None] = lambda method, status: None,
        timeout: float = 30.0,
        gzip: bool = False,
    ) -> None:
        self._gzip = gzip
        self._credentials = credentials
        self._answered = False
        self._may_write = may_write
        self._on_error = on_error
        self._timeout = aiohttp.ClientTimeout(total=timeout)

    async def __aenter__(self) -> Self:
        self._session = self._credentials.session(gzip=self._gzip)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def get(self, path: str, query: Mapping[str, str] | None = None) -> Json:
        return await self._request("GET", path, query)

    async def post(self, path: str, body: Json, query: Mapping[str, str] | None = None) -> Json:
        return await self._request("POST", path, query, body)

    async def put(self, path: str, body: Json) -> Json:
        return await self._request("PUT", path, None, body)

    async def patch(self, path: str, body: Json, content_type: str = MERGE_PATCH) -> None:
        await self._request("PATCH", path, None, body, content_type)

    async def delete(self, path: str, *, uid: str | None = None) -> Json:
        return await self._request("DELETE", path, None, {"preconditions": {"uid": uid}} if uid else {})

    async def pages(self, kind: Kind) -> AsyncGenerator[tuple[list[Json], str], None]:
        """As `raw_pages`, but decoded. Each object is given its kind, which the items of a list do not state."""
        head = {"apiVersion": kind.api_version, "kind": kind.name}
        async with aclosing(self.raw_pages(kind)) as pages:
            async for items, version in pages:
                yield [msgspec.json.decode(item) | head for item in items], version

    async def raw_pages(
        self, kind: Kind, *, size: int = PAGE_SIZE, retries: int = 0
    ) -> AsyncGenerator[tuple[list[msgspec.Raw], str], None]:
        """One consistent list: each page's objects, still as JSON, with the resource version to watch from.

        A page that fails for a passing reason is asked for again, up to `retries` times.
        """

        async def fetch(query: Mapping[str, str]) -> _Page:
            for attempt in range(retries):
                try:
                    return await self._request("GET", kind.path(), query, decode=_page)
                except ApiError as error:
                    # A server that has never answered is most likely the wrong one, so say that at once.
                    if not error.transient or not self._answered:
                        raise
                    await asyncio.sleep(max(error.retry_after, _FIRST_RETRY * 2**attempt))
            return await self._request("GET", kind.path(), query, decode=_page)

        def ask(token: str) -> asyncio.Future[_Page]:
            return asyncio.ensure_future(fetch({"limit": str(size)} | ({"continue": token} if token else {})))

        coming = ask("")
        try:
            while True:
                page = await coming
                if token := page.metadata.get("continue"):
                    coming = ask(token)
                    await asyncio.sleep(0)  # Lets the request leave, so the server works while we do.
                yield page.items or [], page.metadata.get("resourceVersion", "")
                if not token:
                    return
        finally:
            if not coming.cancel() and not coming.cancelled():
                coming.exception()

    async def list_cached(self, kind: Kind, namespace: str | None) -> list[msgspec.Raw]:
        """Lists from the API server's watch cache. A consistent list soon after another waits up to 100 ms for etcd."""
        page: _Page = await self._request("GET", kind.path(namespace), {"resourceVersion": "0"}, decode=_page)
        return page.items or []

    async def cached_version(self, kind: Kind) -> int:
        """The resource version of that cache. The list selects a name that no object can have, so it is empty."""
        query = {"resourceVersion": "0", "fieldSelector": "metadata.name=-"}
        return int((await self.get(kind.path("default"), query))["metadata"]["resourceVersion"])

    async def watch(self, kind: Kind, version: str, seconds: int) -> AsyncGenerator[list[Event], None]:
        """Events after `version`, in batches, until the server ends the watch. The first batch is empty."""
        query = {
            "watch": "true",
            "resourceVersion": version,
            "allowWatchBookmarks": "true",
            "timeoutSeconds": str(seconds),
        }
        timeout = aiohttp.ClientTimeout(total=seconds + 15, sock_connect=10)
        async with self._open("GET", kind.path(), query, None, timeout) as response:
            yield []
            rest = b""
            async for chunk in response.content.iter_any():
                *lines, rest = (rest + chunk).split(b"\n")
                yield [_event(line) for line in lines if line]

    async def _request(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None,
        body: Json | None = None,
        content_type: str = "application/json",
        decode: Callable[[bytes], _Reply] = msgspec.json.decode,
    ) -> _Reply:
        tries = 0
        while True:
            payload = None
            if body is not None:
                if not self._may_write():
                    raise FencedError
                payload = _FencedBody(msgspec.json.encode(body), content_type, self._may_write)
            try:
                async with self._open(method, path, query, payload, self._timeout) as response:
                    return decode(await response.read())
            except ApiError as error:
                tries += 1
                throttled = error.status == HTTPStatus.TOO_MANY_REQUESTS and "DisruptionBudget" not in error.causes
                if not throttled or tries == _THROTTLED_TRIES:
                    raise
                await asyncio.sleep(error.retry_after)

    @asynccontextmanager
    async def _open(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None,
        payload: aiohttp.Payload | None,
        timeout: aiohttp.ClientTimeout,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        url = URL(self._credentials.server + path, encoded=True)
        headers = {"Accept": _METADATA_ONLY} if method == "PATCH" else {}
        try:
            async with self._session.request(
                method, url, params=query, data=payload, headers=headers, timeout=timeout, allow_redirects=False
            ) as response:
                self._answered = True
                if response.status >= HTTPStatus.MULTIPLE_CHOICES:
                    if (method, response.status) != ("GET", HTTPStatus.NOT_FOUND):  # Not found is a normal answer.
                        self._on_error(method, response.status)
                    raise _refusal(response, await response.read())
                yield response
        except (aiohttp.ClientError, OSError, UnicodeDecodeError, msgspec.DecodeError) as error:
            self._on_error(method, NO_REPLY)
            cause = str(error) or "timed out"
            raise ApiError(NO_REPLY, f"no usable reply from {self._credentials.server}: {cause}") from error


def _refusal(response: aiohttp.ClientResponse, body: bytes) -> ApiError:
    delay = response.headers.get("Retry-After", "")
    retry_after = min(float(delay), 32.0) if delay.isdecimal() else 1.0
    try:
        status = msgspec.json.decode(body)
        return ApiError(response.status, str(status["message"]), status.get("details"), retry_after)
    except (UnicodeDecodeError, msgspec.DecodeError, LookupError, TypeError, AttributeError):
        return ApiError(response.status, " ".join(body[:200].decode(errors="replace").split()), None, retry_after)
