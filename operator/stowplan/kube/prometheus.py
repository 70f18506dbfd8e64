"""Queries against Prometheus, or anything that speaks its HTTP API."""

import math
import ssl
from pathlib import Path
from typing import Self

import aiohttp
import msgspec
from yarl import URL

from stowplan_optimizer.errors import InputError

MOST_POINTS = 11_000  # Prometheus refuses a range with more
_MOST_BYTES = 2**24


class PrometheusError(OSError):
    """Prometheus gave no usable answer. The message holds no credential."""


class _Series(msgspec.Struct):
    metric: dict[str, str] = {}
    values: list[tuple[float, str]] = []


class _Data(msgspec.Struct):
    result: list[_Series] = []


class _Reply(msgspec.Struct):
    status: str
    data: _Data | None = None
    error: str = ""


class Prometheus:
    """Use as `async with Prometheus(url) as prometheus`. The token is read for each query, since tokens rotate."""

    def __init__(
        self, url: str, *, token_file: str | Path | None = None, ca_file: str | Path | None = None, timeout: float = 30
    ) -> None:
        try:
            self._url = URL(url)
        except ValueError:
            self._url = URL()
        if self._url.scheme not in ("http", "https") or not self._url.host:
            raise InputError("the address of Prometheus must look like http://host:9090")
        if token_file and self._url.user:
            raise InputError("give Prometheus either a token or a user in its address, not both")
        self._token_file = token_file
        self._timeout = timeout
        try:
            self._tls = ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise InputError(f"{ca_file}: cannot be used as a certificate authority: {error}") from None

    async def __aenter__(self) -> Self:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._tls), timeout=aiohttp.ClientTimeout(total=self._timeout)
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def query_range(self, query: str, start: int, end: int, step: int) -> dict[int, float]:
        """The finite values, by time, of a query that gives one series. A long range is asked for in parts."""
        values: dict[int, float] = {}
        for first in range(start, end + 1, step * MOST_POINTS):
            last = min(end, first + step * (MOST_POINTS - 1))
            for _, points in await self._series(query, first, last, step):
                values |= points
        return {time: value for time, value in values.items() if math.isfinite(value)}

    async def query(self, query: str, time: int) -> list[tuple[dict[str, str], float]]:
        """The labels and the value of each series, at one time."""
        return [
            (labels, value) for labels, points in await self._series(query, time, time, 1) for value in points.values()
        ]

    async def _series(
        self, query: str, start: int, end: int, step: int
    ) -> list[tuple[dict[str, str], dict[int, float]]]:
        form = {"query": query, "start": start, "end": end, "step": step, "timeout": self._timeout}
        try:
            found = await self._ask({name: str(value) for name, value in form.items()})
            return [(each.metric, {round(time): float(value) for time, value in each.values}) for each in found]
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = str(error).replace(str(self._url), self._url.host or "")[:300] or "timed out"
            raise PrometheusError(f"Prometheus at {self._url.host}: {cause}") from None

    async def _ask(self, form: dict[str, str]) -> list[_Series]:
        token = Path(self._token_file).read_text(encoding="utf-8-sig").strip() if self._token_file else None
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        url = (self._url / "api/v1/query_range").with_query(self._url.query)
        async with self._session.post(url, data=form, headers=headers, allow_redirects=False) as response:
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > _MOST_BYTES:
                    raise ValueError("the reply is too large")
        try:
            reply = msgspec.json.decode(body, type=_Reply)
        except (msgspec.DecodeError, RecursionError):
            raise ValueError(f"status {response.status}, and no answer to the query") from None
        if reply.status != "success" or reply.data is None:
            raise ValueError(f"status {response.status}: {reply.error}")
        return reply.data.result
