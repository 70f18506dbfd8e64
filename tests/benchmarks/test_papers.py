"""The papers' benchmark runs all of a group, gives a paper's method the paper's limit, and can be resumed."""

import pytest
from click.testing import CliRunner

from benchmarks.papers import __main__ as papers
from benchmarks.papers.runs import Run


@pytest.fixture
def benchmark(monkeypatch, tmp_path):
    """Runs the command with made-up answers. Returns its output, and the runs that it made after warming up."""

    def run(*flags, stop_after=None):
        made = []

        def measure(case, method, limit, seed):
            if len(made) - 1 == stop_after:
                raise KeyboardInterrupt
            made.append((case.name, method, limit))
            return Run(case, method, limit, 100.0, 101.0, 0.5)

        monkeypatch.setattr(papers, "measure", measure)
        result = CliRunner().invoke(papers.main, ["--suite", "elastic", "--results", tmp_path / "runs", *flags])
        return result.output, made[1:]

    return run


def test_by_default_every_method_runs_on_every_instance_and_the_papers_own_as_long_as_in_the_paper(benchmark):
    output, made = benchmark()
    assert len(made) == len(set(made)) == 15 * 4
    assert {limit for _, method, limit in made if method.startswith("elastic-")} == {900}
    assert "| 220 hosts | 5 of 5 | 2 s | 1.00% | 1.00% | 0.50 s | 2.19% in 900 s" in output
    assert "sample" not in output


def test_a_stopped_run_goes_on_where_it_was_even_after_a_write_was_cut_off(benchmark, tmp_path):
    _, first = benchmark(stop_after=7)
    with (tmp_path / "runs").open("a") as file:
        file.write('\n{"run": ["elas')
    output, none = benchmark("--minutes", "0")
    assert (len(first), none) == (7, [])
    assert "53 runs are left" in output
    assert "from a sample: 7 of 15 instances" in output
    assert len({*first, *benchmark()[1]}) == 60
    assert benchmark()[1] == []


def test_a_shorter_comparison_says_so(benchmark):
    output, _ = benchmark("--compare", "2", "--compare-time-limit", "3")
    assert "compared on a sample: 2 of 15 instances. The paper's methods had less than the 900 s" in output
    assert "--suite elastic --compare 2 --compare-time-limit 3`" in output
