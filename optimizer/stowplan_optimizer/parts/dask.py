"""A Dask cluster as a `concurrent.futures.Executor`."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, ParamSpec, Self, TypeVar

from stowplan_optimizer.errors import InputError

_SECONDS_TO_CONNECT = 5
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class DaskExecutor(Executor):
    """Connects on first use, and again if the connection is lost. Pickling it keeps only the address."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Any = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Self], tuple[str]]:
        return type(self), (self._address,)

    def connect(self) -> Self:
        """Raises `InputError` if Dask is not installed, or no scheduler answers."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError("Dask is not installed; install Stowplan with its extra `dask`") from None
        if not self._address:  # Dask would start a cluster of its own.
            raise InputError("the Dask address is empty")
        with self._lock:
            if self._client is None or self._client.status != "running":
                try:
                    self._client = Client(self._address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
                except (OSError, ValueError, RuntimeError) as error:
                    reason = str(error).partition("\n")[0]
                    raise InputError(f"no Dask scheduler at {self._address!r}: {reason}") from None
        return self

    @property
    def _max_workers(self) -> int:
        """Named as in the standard library's pools."""
        return int(sum(self.connect()._client.nthreads().values()))

    def submit(
        self, function: Callable[_Arguments, _Result], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Future[_Result]:
        future: Future[_Result] = self.connect()._client.get_executor(pure=False).submit(function, *args, **kwargs)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Disconnect. The scheduler drops the work that is left."""
        with self._lock:
            if self._client is not None:
                self._client.close()
                self._client = None
