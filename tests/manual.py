"""The pages of the manual, and the examples in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def pages_with(*languages):
    return [page for page in PAGES if blocks(page, *languages)]


def commands(page):
    """Each shell command, with the lines of output that a `console` block shows after it."""
    for text in blocks(page, "sh", "console"):
        text = text.replace("\\\n", "")
        for entry in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:] or text.splitlines():
            command, *output = entry.splitlines()
            yield command, output
