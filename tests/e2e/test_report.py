"""The report in real Chromium."""

import json
import shutil

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect, sync_playwright

from stowplan.cli import main
from tests.builders import dump, node, pod, resource, selector

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "these tests need Chromium on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a cluster's report. The page must load nothing else and log no error."""
    page, trouble, path = browser.new_page(), [], tmp_path / "plan.html"
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))

    def open_report(*objects, width=1100, flags=()):
        flags = ["--iterations", "200", "--report", str(path), *flags]
        assert CliRunner().invoke(main, ["plan", "-", *flags], input=json.dumps(dump(*objects))).exit_code == 0
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert not trouble


def sparse(count):
    return [[node(f"n{k}", price=1), pod(f"p{k}", f"n{k}")] for k in range(count)]


def test_the_saving_the_nodes_and_the_choice_of_moves(show):
    page = show(sparse(8))
    expect(page.locator("h1")).to_have_text("Save 75%: 4,380 a month")
    expect(page.locator("#bound")).to_contain_text("best possible")
    page.locator("#after").click(position={"x": 5, "y": 5})
    expect(page.locator("#node")).to_contain_text("1 pod, 25% CPU, 0% memory → 4 pods, 100% CPU")
    page.locator("#moves").fill("3")
    expect(page.locator("#gain-text")).to_contain_text("The first 3 of 6 moves: 2,190 a month, which is 50%")


def test_steps_are_paged_and_searchable_at_5000_nodes(show):
    page = show(sparse(5000))
    expect(page.locator("#found")).to_have_text("7,500 of 7,500 steps")
    assert page.locator("*").count() < 1000
    page.get_by_role("button", name="Show more (7,450 left)").click()
    expect(page.locator("#step-list li")).to_have_count(100)
    page.locator("#search").fill("RELEASE")
    expect(page.locator("#found")).to_have_text("3,750 of 7,500 steps")


def test_names_stay_text_and_a_phone_needs_no_sideways_scrolling(show):
    odd = "</script><img src=x><!--$script" + "w" * 200
    page = show(node(odd, price=3), node("b", price=1), pod(odd, odd, pinned=True), pod(odd + "2", cpu=9), width=360)
    expect(page.locator("#blockers")).to_contain_text(odd)
    expect(page.locator("#unplaced")).to_contain_text(odd)
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_day_curves_appear_only_where_there_are_any(show):
    expect(show(sparse(1)).locator("#curves")).to_be_hidden()
    component = {"name": "web", "selector": selector("web"), "demand": {"curve": ["1", "3"]}}
    shop = resource("stowplan.dev/v1alpha1", "ElasticService", "shop", "default", spec={"components": [component]})
    page = show(node("n"), pod("web-0", "n", app="web"), shop)
    expect(page.locator("#curves figcaption")).to_have_text("default/shop")


def test_a_what_if_says_what_was_supposed_and_what_to_buy(show, tmp_path):
    (tmp_path / "types.csv").write_text("name,vcpu,memory_gib,price\nlarge,8,32,3\n")
    page = show(sparse(2), flags=["--without-node", "*", "--instance-types", str(tmp_path / "types.csv")])
    expect(page.locator("h1")).to_have_text("This change costs 730 more a month")
    expect(page.locator("#sections h2")).to_have_text(["What if", "New nodes"])
    expect(page.locator("#sections li")).to_contain_text(["Without 2 nodes", "1 of large, at 3 an hour"])
    expect(page.locator("#before-title")).to_have_text("Before: 0 in use")


def test_the_saving_of_the_moves_says_what_it_is_counted_from(show):
    page = show(sparse(4), node("dear", cpu=5, price=10), pod("waits", cpu=5))
    expect(page.locator("#gain-start")).to_contain_text("Counted from 14 an hour")
