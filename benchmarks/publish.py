"""Prints a benchmark's result, and keeps its one copy in docs/benchmarks.md."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "benchmarks.md"
PLOTS = DOCS / "images"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(title: str, body: str, *, command: str, publish: bool) -> None:
    """Print one section: `body` is Markdown that states the method and the figures.

    With `publish`, it replaces the page's section of that title. Write the data folder as `DATA` in `command`.
    """
    section = f"## {title}\n\n{body.strip()}\n\nMeasured with `{command}` on {_machine()}.\n"
    print(section)
    if publish:
        before, *sections = re.split(r"^(?=## )", PAGE.read_text(), flags=re.MULTILINE)
        by_heading = {text.partition("\n")[0]: text for text in sections} | {f"## {title}": section}
        PAGE.write_text("\n\n".join(text.rstrip() for text in (before, *by_heading.values())) + "\n")


def _machine() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    processor = model[1] if model else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} core{'s' * (cores != 1)} ({processor}), Python {platform.python_version()}"
