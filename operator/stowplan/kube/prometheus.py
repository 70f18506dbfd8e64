"""Queries against Prometheus, or anything that speaks its HTTP API."""

import math
import re
import ssl
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import aiohttp
import msgspec
from yarl import URL

from stowplan.groups.forecast.learning import Samples
from stowplan.groups.forecast.queries import BY_CLUSTER, SeveralClustersError, matcher
from stowplan_optimizer.errors import InputError

MOST_POINTS = 11_000  # Prometheus refuses a range with more
_MOST_SAMPLES = 25_000_000  # half of the default of --query.max-samples
_FEWEST_POINTS = 12
_MOST_BYTES = 2**24
_MOST_WARNINGS = 10
_HEADER = re.compile(r"([\w-]+):[ \t]*([ -~]+)", re.ASCII)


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
    warnings: list[str] | None = None
    is_partial: bool = msgspec.field(default=False, name="isPartial")  # VictoriaMetrics says it this way.


class Prometheus:
    """Use as `async with Prometheus(url) as prometheus`. The token is read for each query, since tokens rotate."""

    def __init__(
        self,
        url: str,
        *,
        token_file: str | Path | None = None,
        ca_file: str | Path | None = None,
        matchers: Sequence[str] = (),
        headers: Sequence[str] = (),
        timeout: float = 30,
    ) -> None:
        try:
            self._url = URL(url)
        except ValueError:
            self._url = URL()
        if self._url.scheme not in ("http", "https") or not self._url.host:
            raise InputError("the address of Prometheus must look like http://host:9090")
        if token_file and self._url.user:
            raise InputError("give Prometheus either a token or a user in its address, not both")
        self._headers = dict(map(_header, headers))
        if "authorization" in self._headers and (token_file or self._url.user):
            raise InputError("give Prometheus an Authorization header, a token or a user, but only one")
        self.matchers: Sequence[str] = [matcher(each) for each in matchers]
        self._clusters: defaultdict[str, set[str]] = defaultdict(set)  # the values seen of each label of BY_CLUSTER
        self._warnings: list[str] = []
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

    async def query_range(self, query: str, start: int, end: int, step: int, series: int = 1) -> dict[int, float]:
        """The finite values, by time, of a query that gives one series for each cluster."""
        return (await self.by_container(query, start, end, step, series)).get("", {})

    async def by_container(self, query: str, start: int, end: int, step: int, series: int) -> dict[str, Samples]:
        """The same, for a query that gives one series for each value of the label `container`.

        The range is asked for in parts, sized by the number of `series` that the query reads. If Prometheus still
        finds a part too large, the parts are halved.
        """
        points = max(_FEWEST_POINTS, min(MOST_POINTS, _MOST_SAMPLES // series, (end - start) // step + 1))
        values: dict[str, Samples] = {}
        sources = []
        while start <= end:
            try:
                found = await self._series(query, start, min(end, start + step * (points - 1)), step)
            except PrometheusError as error:
                if "too many samples" not in str(error) or points <= _FEWEST_POINTS:
                    raise
                points //= 2
                continue
            for labels, part in found:
                sources.append(labels)
                values.setdefault(labels.get("container", ""), {}).update(part)
            start += step * points
        self._refuse_several_clusters(sources)
        return {name: {at: it for at, it in own.items() if math.isfinite(it)} for name, own in values.items()}

    async def query(self, query: str, time: int) -> list[tuple[dict[str, str], float]]:
        """The labels and the value of each series, at one time."""
        found = await self._series(query, time, time, 1)
        self._refuse_several_clusters([labels for labels, _ in found])
        return [(labels, value) for labels, points in found for value in points.values()]

    def take_warnings(self) -> list[str]:
        """What Prometheus has warned of since the last call, such as a partial response."""
        warnings, self._warnings = self._warnings, []
        return warnings

    def _refuse_several_clusters(self, sources: list[dict[str, str]]) -> None:
        """Earlier answers count too: a workload's only series may be that of its namesake in another cluster."""
        for label in BY_CLUSTER.split(", "):
            values = {labels.get(label, "") for labels in sources}
            self._clusters[label] |= values - {""}
            if values - {""} and len(seen := sorted(values | self._clusters[label])) > 1:
                listed = ", ".join(map(repr, seen[:5])) + (", ..." if seen[5:] else "")
                raise SeveralClustersError(
                    f"Prometheus has series of several clusters ({label} is {listed}); name this one with "
                    f"--prometheus-match {label}=NAME, or in the chart's prometheus.matchers"
                )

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
        headers = self._headers | ({"authorization": f"Bearer {token}"} if token else {})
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
            hint = "; does it need a token, or a header for the tenant?" if response.status == 401 else ""
            raise ValueError(f"status {response.status}, and no answer to the query{hint}") from None
        if reply.status != "success" or reply.data is None:
            raise ValueError(f"status {response.status}: {reply.error}")
        warnings = [" ".join(each.split())[:300] for each in reply.warnings or ()]
        warnings += ["the response is partial"] if reply.is_partial else []
        self._warnings = list(dict.fromkeys(self._warnings + warnings))[:_MOST_WARNINGS]
        return reply.data.result


def _header(text: str) -> tuple[str, str]:
    if not (found := _HEADER.fullmatch(text.strip())):  # The message leaves out the text, which may be a secret.
        raise InputError("a header for Prometheus must look like 'X-Scope-OrgID: team-a'")
    return found[1].lower(), found[2]
