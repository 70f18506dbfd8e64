"""The manual's links, and its examples that need no cluster. tests/e2e/test_manual.py runs the shell commands."""

import json
import re

import pytest
import yaml
from click.testing import CliRunner

from stowplan import api
from stowplan.cli import main
from stowplan.whatif.checking import parse_plan
from tests.manual import PAGES, blocks, pages_with


def name(page):
    return page.name


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []


@pytest.mark.parametrize("page", pages_with("python"), ids=name)
def test_python_examples_run(page):
    for source in blocks(page, "python"):
        exec(source, {})


@pytest.mark.parametrize("page", pages_with("yaml", "csv", "json"), ids=name)
def test_example_files_are_accepted(page, tmp_path):
    for text in blocks(page, "json"):
        assert parse_plan(json.loads(text)).steps
    for language in ("yaml", "csv"):
        for text in blocks(page, language):
            document = yaml.safe_load(text) if language == "yaml" else {}
            if "kind" in document:
                assert getattr(api, document["kind"]).parse(document).spec
                continue
            (path := tmp_path / f"example.{language}").write_text(text)
            command = "solve" if "hosts" in document else "simulate"
            result = CliRunner().invoke(main, [command, str(path), "--iterations", "2"])
            assert result.exit_code == 0, result.output
