"""Makes the first Ctrl-C end the search with the best answer so far."""

import contextlib
import signal
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def on_first_interrupt(finish: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C calls `finish`, and a second one ends the program. For the main thread only."""

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        finish()

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
