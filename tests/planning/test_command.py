"""`stowplan plan` as a user runs it."""

import json
import signal

import pytest
import yaml
from click.testing import CliRunner

from examples.shop_cluster import shop_cluster
from stowplan.cli import main
from stowplan.planning import effort
from tests.builders import dump, node, pod, snapshot
from tests.planning.replay import replay

SMALL = dump(node("n1", price=2), node("n2", price=1), pod("a", "n1"), pod("b", "n2"), pod("big", cpu=9))


def run(cluster, *flags):
    return CliRunner().invoke(main, ["plan", "-", *flags], input=json.dumps(cluster))


def test_json_and_yaml_hold_the_same_single_document():
    found = json.loads(run(SMALL, "--tight", "-o", "json").stdout)
    assert found == yaml.safe_load(run(SMALL, "--tight", "-o", "yaml").stdout)
    assert found["cost"] == {"before": 3, "after": 1, "lowerBound": 1}
    assert found["unplaced"] == {"default/big": "not enough cpu (2 nodes)"}


def test_the_example_fits_a_screen_and_a_seed_repeats():
    example, flags = shop_cluster(0), ("--iterations", "20", "--seed", "3")
    text = run(example, *flags).stdout
    assert len(text.splitlines()) <= 44
    assert "No plan that places these pods costs less" in text
    again = run(example, *flags).stdout  # The bound has a time limit of its own.
    assert again[again.index("Steps") :] == text[text.index("Steps") :]


def test_ctrl_c_gives_the_best_plan_so_far(monkeypatch):
    solve = effort.solve

    def interrupted(*problem, **settings):
        signal.raise_signal(signal.SIGINT)
        return solve(*problem, **settings)

    monkeypatch.setattr(effort, "solve", interrupted)
    example = shop_cluster(0)
    found = json.loads(run(example, "--time-limit", "500", "-o", "json").stdout)
    replay(snapshot(example["items"]), found)
    assert "interrupted" in found["notes"][0]
    assert found["cost"]["after"] < found["cost"]["before"]


def test_names_cannot_drive_the_terminal():
    result = run(dump(node("n1"), pod("p", nodeSelector={"disk": "\x1b[2J"})))
    assert "disk=\\x1b[2J" in result.stdout
    assert "\x1b" not in result.stdout


@pytest.mark.parametrize("price", ["cheap", "-1", "nan", "inf"])
def test_a_bad_price_is_refused_in_one_line(price):
    result = run(dump(node("n1", price=price)))
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    assert "Node n1: metadata.annotations.stowplan.dev/hourly-price" in result.stderr


@pytest.mark.parametrize(
    "flags", ["--time-limit -1", "--gap nan", "--move-cost inf", "--max-moves -1", "--context x", "--report /no/such/x"]
)
def test_bad_flags_are_refused(flags):
    assert run(SMALL, *flags.split()).exit_code == 2


def test_nodes_without_pods_and_no_time_still_give_a_plan():
    assert "No step" in run(dump(node("n1"))).stdout
    assert json.loads(run(SMALL, "--tight", "--time-limit", "0", "-o", "json").stdout)["cost"]["after"] == 1
