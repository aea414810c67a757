import csv
import json
import math
import re
from html.parser import HTMLParser

import pytest
import yaml

from snvrg.analysis import tables
from snvrg.analysis.figures import curves
from snvrg.analysis.report import Report
from snvrg.analysis.results import by_problem, find_runs
from snvrg.analysis.statistics import Threshold, curve
from snvrg.errors import UserError
from snvrg.plot_style import COLOURS

from helpers import ROOT, train

HOSTILE = r"=<script>x</script> $a_{1$ 50% \input{/etc} & #"


def write_run(
    folder, losses, name="sgd", status="finished", seed=0, step=100, data="abc", **optimizer
):
    """A run's folder with chosen numbers, so that the statistics are known."""
    folder.mkdir(parents=True)
    groups = {group: {"name": group[0]} for group in ("dataset", "model", "decay")}
    config = {
        **groups,
        "optimizer": {"name": name, "lr": 0.1, **optimizer},
        "seed": seed,
        "output_dir": str(folder),
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    lines = [f"{i},{i},{step * i},{i},{i},0.1,{loss}" for i, loss in enumerate(losses)]
    (folder / "metrics.csv").write_text(
        "\n".join(["epoch,step,grad_evals,passes,train_seconds,lr,train_loss", *lines])
    )
    if status:
        summary = {"status": status, "format_version": 1, "data_fingerprint": data}
        (folder / "summary.json").write_text(json.dumps(summary))


def only_comparison(folder):
    (problem,) = by_problem(find_runs([folder])[0])
    return problem


def test_the_median_and_the_range_are_over_seeds(tmp_path):
    for seed, end in enumerate((1, 2, 7)):
        write_run(tmp_path / str(seed), [9, end], seed=seed)
    write_run(tmp_path / "killed", [9, 0.001], seed=3, status=None)
    problem = only_comparison(tmp_path)
    row = tables.results_table(problem)[1]
    assert (row[1], row[-1]) == ("3 finished, 1 unfinished", "2 (1 to 7)")
    _, median, low, high = curve(problem.groups[0].complete, "grad_evals", "train_loss")
    assert [median[-1], low[-1], high[-1]] == pytest.approx([2, 1, 7])


def test_seeds_with_rows_at_other_costs_are_interpolated(tmp_path):
    write_run(tmp_path / "a", [1, 0.1], step=100)
    write_run(tmp_path / "b", [1, 0.0001], step=200, seed=1)
    x, _, low, high = curve(only_comparison(tmp_path).runs, "grad_evals", "train_loss")
    assert [x[1], low[1], high[1]] == pytest.approx([100, 0.01, 0.1])


def test_a_curve_ends_at_the_final_values_however_long_each_seed_took(tmp_path):
    for seed, (step, end) in enumerate([(10, 1), (100, 2), (300, 7)]):
        write_run(tmp_path / str(seed), [9, 8, end], step=step, seed=seed)
    x, median, low, high = curve(only_comparison(tmp_path).runs, "grad_evals", "train_loss")
    assert [x[-1], median[-1], low[-1], high[-1]] == pytest.approx([600, 2, 1, 7])
    assert x[median <= 2 + 1e-9][0] == 200


def test_a_diverged_run_has_a_line_of_its_own_and_is_in_no_median(tmp_path):
    write_run(tmp_path / "a", [9, 5, 1])
    write_run(tmp_path / "b", [9, 5, 3], seed=1)
    write_run(tmp_path / "c", [9, 50, math.nan], seed=2, status="diverged")
    figure = curves(only_comparison(tmp_path))
    assert [text.get_text() for text in figure.legends[0].texts] == ["sgd", "sgd, diverged"]
    assert [line.get_ydata()[-1] for line in figure.axes[0].lines] == pytest.approx([2, 50])


def test_runs_that_differ_in_more_than_the_seed_stay_apart(tmp_path):
    write_run(tmp_path / "a", [9, 1])
    write_run(tmp_path / "b", [9, 2], seed=1, lr=0.2)
    write_run(tmp_path / "c", [9, 1])  # the same seed again is no second sample
    assert [g.label for g in only_comparison(tmp_path).groups] == [
        "sgd (lr=0.1)",
        "sgd (lr=0.1) #2",
        "sgd (lr=0.2)",
    ]
    write_run(tmp_path / "d", [9, 1], seed=2, data="other samples")
    write_run(tmp_path / "e", [9, 1], seed=3, weight_decay=0.1)
    assert len({problem.title for problem in by_problem(find_runs([tmp_path])[0])}) == 3


def test_misses_and_divergence_count_against_an_optimizer(tmp_path):
    write_run(tmp_path / "a", [9, 5, 1, 0.5])
    write_run(tmp_path / "b", [9, 5, 4, 1], seed=1)
    write_run(tmp_path / "c", [9, math.nan], seed=2, status="diverged")
    problem = only_comparison(tmp_path)
    row = tables.targets_table(problem, [Threshold("train_loss", 1), Threshold("train_loss", 0.5)])[
        1
    ]
    assert row[1:] == ["300 (2 of 3 reached it)", "missed (1 of 3 reached it)"]
    assert tables.results_table(problem)[1][-1] == "1 (0.5 to diverged)"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_users_name_stays_text_everywhere(tmp_path, figures):
    for lr in (0.1, 0.2):
        write_run(tmp_path / "runs" / str(lr), [9, 1], name=HOSTILE, lr=lr)
    page = Page(Report([tmp_path / "runs"]).write(tmp_path / "out"))
    assert "script" not in page.tags
    assert HOSTILE in page.text
    with (tmp_path / "out" / "results.csv").open() as stream:
        assert {row["optimizer"] for row in csv.DictReader(stream)} == {f"'{HOSTILE}"}
    latex = (tmp_path / "out" / "results.tex").read_text()
    assert r"\$a\_\{1\$ 50\% \textbackslash{}input\{/etc\} \& \#" in latex


@pytest.mark.filterwarnings("error::UserWarning")
def test_real_runs_give_a_self_contained_page_and_every_figure(tmp_path, figures):
    for lr in (0.01, 0.1):
        train(
            tmp_path / "runs" / str(lr),
            f"optimizer.lr={lr}",
            "model=linear",
            "passes=2",
            "diagnose=true",
        )
    train(tmp_path / "runs" / "diverged", "dataset=least_squares", "optimizer.lr=1000")
    folders = [tmp_path / "runs", ROOT / "tests" / "fixtures" / "format_1"]
    page = Page(Report(folders).write(tmp_path / "out", [Threshold("test_error", 0.5)]))
    assert all(source.startswith(("data:image/png", "#")) for source in page.sources)
    assert "1 diverged" in page.text
    assert "Left out" not in page.text
    for suffix, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        drawn = list((tmp_path / "out").glob(f"*.{suffix}"))
        assert {figure.stem.rpartition("_")[2] for figure in drawn} == {
            "curves",
            "targets",
            "sensitivity",
            "estimator",
        }
        assert all(figure.read_bytes().startswith(magic) for figure in drawn)
    with (tmp_path / "out" / "results.csv").open() as stream:
        assert len(list(csv.DictReader(stream))) == 4


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("metrics.csv", "a;b\n1;2"),
        ("metrics.csv", ""),
        ("summary.json", "{"),
        ("summary.json", '{"format_version": 9}'),
        ("config.yaml", "["),
    ],
)
def test_an_unreadable_run_is_named_and_the_others_are_read(tmp_path, name, content):
    for each in ("good", "bad"):
        write_run(tmp_path / each, [9, 1])
    (tmp_path / "bad" / name).write_text(content)
    runs, (problem,) = find_runs([tmp_path])
    assert [run.path.name for run in runs] == ["good"]
    assert f"bad/{name}" in problem


def test_a_report_needs_runs_and_replaces_an_earlier_one(tmp_path, figures):
    with pytest.raises(UserError, match="no runs below"):
        Report([tmp_path]).write(tmp_path / "out")
    write_run(tmp_path / "run", [9, 1])
    for _ in range(2):
        Report([tmp_path]).write(tmp_path / "out")


def test_each_optimizer_has_a_colour_of_its_own():
    names = {path.stem for path in (ROOT / "conf" / "optimizer").iterdir()} - {"snvrg_theory"}
    assert len({COLOURS[name] for name in names}) == len(names)
    assert all(re.fullmatch("#[0-9A-F]{6}", colour) for colour in COLOURS.values())
