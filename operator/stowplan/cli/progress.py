"""One line on standard error that follows the work, if that is a terminal."""

import contextlib
import math
import shutil
import sys
import threading
from collections.abc import Callable, Iterator

from stowplan_optimizer import jit
from stowplan_optimizer.stop_criterion import Progress

_REFRESH_SECONDS = 0.2
_ERASE = "\r\x1b[K"


@contextlib.contextmanager
def status_line(text: Callable[[], str], hint: str = "(Ctrl-C keeps the best so far)") -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    done, began = threading.Event(), jit.clock()

    def draw() -> None:
        while not done.wait(_REFRESH_SECONDS):
            line = f"{jit.clock() - began:.0f} s  {text()}  {hint}"
            # The cursor rests at the start, so that a message from elsewhere overwrites the line.
            print(_ERASE + line[: shutil.get_terminal_size().columns - 1], end="\r", file=sys.stderr, flush=True)

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield
    finally:
        done.set()
        drawer.join()
        print(_ERASE, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[Progress], None]]:
    """A `progress` callback for `solve` that feeds the status line."""
    status = ["no answer yet"]

    def note(progress: Progress) -> None:
        if math.isfinite(progress.objective):
            proof = "" if math.isinf(progress.bound) else f"  bound {progress.bound:.8g}  gap {progress.gap:.2%}"
            status[0] = f"objective {progress.objective:.8g}{proof}"

    with status_line(lambda: status[0]):
        yield note


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """For work that knows what share of it is done."""
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(console=console, transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(title, total=1)
        yield lambda share: bar.update(task, completed=share)
