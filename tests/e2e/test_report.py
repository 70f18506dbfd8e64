"""The report in real Chromium."""

import json
import re
import shutil

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect, sync_playwright

from stowplan.cli import main
from tests.builders import dump, node, pod, resource, selector
from tests.measured import replica, vpa
from tests.whatif.test_free_gpus import fragmented
from tests.whatif.test_rightsizing import oversized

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
    page.on("request", lambda request: request.url.partition("#")[0] == path.as_uri() or trouble.append(request.url))

    def open_report(*objects, width=1100, flags=(), margins=False):
        flags = ["--iterations", "200", "--report", str(path), *flags, *["--tight"] * (not margins)]
        assert CliRunner().invoke(main, ["plan", "-", *flags], input=json.dumps(dump(*objects))).exit_code == 0
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert not trouble


def sparse(count):
    return [[node(f"n{k}", price=1), pod(f"p{k}", f"n{k}")] for k in range(count)]


def test_the_bill_the_saving_and_the_choice_of_moves(show):
    page = show(sparse(8))
    expect(page.locator("h1")).to_have_text("Save $4,380 a month, 75.0% of the bill")
    expect(page.locator("#figures")).to_contain_text("$5,840 → $1,460")
    expect(page.locator("#condition")).to_contain_text("only when the 6 emptied nodes are removed")
    expect(page.locator("#bound")).to_contain_text("best possible")
    expect(page.locator("#namespaces tr > :nth-child(-n+3)")).to_contain_text(
        ["The whole bill", "$5,840", "$1,460", "Idle", "$4,888", "$508", "default", "$952", "$952"]
    )
    page.locator("#moves").fill("3")
    expect(page.locator("#gain-text")).to_contain_text("The first 3 of 6 moves: $2,190 a month, which is 50.0%")


def test_one_cause_is_one_row_and_following_the_top_remedy_saves_what_it_promises(show):
    scratch = [{"name": "cache", "emptyDir": {}}]
    held = [[node(f"n{k}", price=1), pod(f"p{k}", f"n{k}", app=f"app{k}", volumes=scratch)] for k in range(6)]
    # More pods have this cause, but lifting it frees no node.
    full = [node("full", cpu=40, price=0.5), [pod(f"bare{k}", "full", cpu=5, owner=None) for k in range(8)]]
    page = show(held, full)
    expect(page.locator("h1")).to_have_text("No saving yet, but $2,920 a month is held back")
    expect(page.locator("#bound")).to_contain_text("while 14 pods may not move")
    expect(page.locator("#unlock li")).to_contain_text(["6 pods are held by scratch volumes", "No saving was found"])
    promised, flags = (page.locator(f"#unlock li {part}").first.inner_text() for part in ("> strong", "code"))
    expect(show(held, full, flags=flags.split()).locator("h1")).to_contain_text(f"Save {promised} a month")


def test_the_saving_is_split_by_namespace_and_an_overloaded_node_is_named(show):
    page = show(oversized(), node("hot", price=1), replica("hot", "hot"), vpa("hot", 5, "128Mi"))
    expect(page.locator("#use")).to_contain_text("From VerticalPodAutoscaler for 4 pods")
    expect(page.locator("#split-totals td")).to_contain_text(["this plan", "--rightsize", "$0", "$1,460", "not known"])
    expect(page.locator("#split-rows tr").first).to_contain_text("$487")
    expect(page.locator("#sections")).to_contain_text("hot: Its pods need 5 of cpu, and it has 4.")


def test_guessed_prices_the_currency_and_empty_nodes_are_named(show):
    policy = resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec={"prices": {"currency": "EUR"}})
    page = show(policy, sparse(2), node("unpriced"), pod("p", "unpriced"), node("idle", price=9))
    expect(page.locator("h1")).to_contain_text("Save about €1,460 a month")
    expect(page.locator("#prices")).to_contain_text("1 node guessed")
    expect(page.locator("#empty")).to_contain_text("€6,570 a month for 1 node billed and not in use: idle")


def test_resilience_is_shown_before_and_after(show):
    page = show(sparse(8), margins=True)
    expect(page.locator("#margins")).to_contain_text("room for the loss of any node, for about $730 a month")
    expect(page.locator("#resilience-rows tr").first).to_have_text(re.compile(r"Fullest node25%(75|100)%"))


MACHINES = [
    [
        node("machine-16", price=2),
        pod("web", "machine-16"),
        node("machine-160", price=3),
        pod("api", "machine-160", owner="StatefulSet"),
    ],
    [node("machine-1600", price=1), pod("db", "machine-1600", pinned=True)],
]


def test_a_node_is_selected_by_name_by_pointer_and_by_keyboard(show):
    page = show(MACHINES)
    details = page.locator("#node")
    page.locator("#find-node").fill("machine-16")
    expect(page.locator("#node-list li")).to_have_text(["machine-16"])
    page.keyboard.press("Enter")
    expect(details).to_contain_text("Released")
    expect(details.locator("li")).to_contain_text(["default/web moves to machine-1600"])
    page.locator("#after").click(position={"x": 5, "y": 5})
    expect(details).to_contain_text("1 pod, 25% CPU, 0% memory → 3 pods, 75% CPU")
    expect(details).to_contain_text("Kept: default/db may not move")
    page.keyboard.press("Shift+Tab")
    expect(page.locator("#before")).to_be_focused()
    page.keyboard.press("ArrowRight")
    expect(details.locator("h3")).to_have_text("machine-16")


def test_a_search_finds_whole_names_and_heeds_from_and_to(show):
    page = show(MACHINES)
    expected = {"machine-16": 2, "from machine-16": 1, "to machine-16": 0, "to machine-1600": 2, "from machine-1600": 0}
    for query, count in (expected | {"mach": 4, "web from machine-160": 0, "move API": 1, "(": 0}).items():
        page.locator("#search").fill(query)
        expect(page.locator("#step-list li"), query).to_have_count(count)
    page.locator("#search").fill("move")
    expect(page.locator("#step-list li", has_text="(StatefulSet)")).to_contain_text("default/api")


def test_after_back_the_controls_and_the_results_agree_and_printing_shows_every_step(show):
    page = show(sparse(80))
    page.evaluate("addEventListener('beforeprint', () => printed = document.querySelectorAll('#step-list li').length)")
    page.pdf()
    assert page.evaluate("printed") == 120
    expect(page.locator("#step-list li")).to_have_count(50)
    page.locator("#search").fill("release")
    page.locator("#moves").fill("3")
    page.goto("about:blank")
    page.go_back()
    expect(page.locator("#search")).to_have_value("release")
    expect(page.locator("#found")).to_contain_text("60 of 120 steps")
    expect(page.locator("#moves")).to_have_value("3")
    expect(page.locator("#gain-text")).to_contain_text("The first 3 of")


def test_a_what_if_that_strands_pods_is_an_outage_and_no_saving(show):
    cluster = [[node(name, price=1), pod(name, name, cpu=3)] for name in "ab"]
    page = show(cluster, pod("bare", "a", owner=None), flags=["--without-node", "a"])
    expect(page.locator("h1")).to_have_text("Outage: 2 running pods would be left with no node")
    expect(page.locator("#unplaced")).to_contain_text("Would help: add a node with cpu 3")


def test_steps_are_paged_and_searchable_at_5000_nodes(show):
    page = show(sparse(5000))
    expect(page.locator("#found")).to_have_text("7,500 of 7,500 steps")
    assert page.locator("*").count() < 1000
    page.get_by_role("button", name="Show more (7,450 left)").click()
    expect(page.locator("#step-list li")).to_have_count(100)
    page.locator("#search").fill("RELEASE")
    expect(page.locator("#found")).to_contain_text("3,750 of 7,500 steps")


def test_names_stay_text_and_a_phone_needs_no_sideways_scrolling(show):
    odd = "</script><img src=x><!--$script" + "w" * 200
    page = show(node(odd, price=3), node("b", price=1), pod(odd, odd, pinned=True), pod(odd + "2", cpu=9), width=360)
    page.locator("#after").click(position={"x": 5, "y": 5})
    expect(page.locator("#node")).to_contain_text(odd)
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
    expect(page.locator("h1")).to_have_text("This change costs $730 more a month")
    expect(page.locator("#sections h2")).to_have_text(["What if", "New nodes"])
    expect(page.locator("#sections li")).to_contain_text(["Without 2 nodes", "1 of large, at $3.00 an hour"])
    expect(page.locator("#before-title")).to_have_text("Before: 2 in use")


def test_the_saving_of_the_moves_says_what_it_is_counted_from(show):
    page = show(sparse(4), node("dear", cpu=5, price=10), pod("waits", cpu=5))
    expect(page.locator("#gain-start")).to_contain_text("Counted from $10,220 a month")


def test_gpus_are_counted_for_the_cluster_and_for_each_node(show):
    page = show(fragmented())
    expect(page.locator("#gpu-rows td")).to_have_text(["32", "32", "20", "20", "12", "12", "0", "0", "3", "3"])
    expect(page.locator("#gpus")).to_contain_text("beside pods that are held by having no controller")
    page.locator("#find-node").fill("a1")
    page.keyboard.press("Enter")
    expect(page.locator("#node")).to_contain_text("5 of 8 GPUs")
