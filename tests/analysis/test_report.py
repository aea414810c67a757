import csv
import itertools
import math
import re
from html.parser import HTMLParser
from threading import Event, Thread

import matplotlib
import pytest
from made_up_runs import write_run

from snvrg.analysis import tables, trends
from snvrg.analysis.figures import curves
from snvrg.analysis.formats import as_latex
from snvrg.analysis.profiles import cost_ratios
from snvrg.analysis.report import Report
from snvrg.analysis.results import find_runs
from snvrg.analysis.statistics import curve
from snvrg.analysis.targets import Threshold
from snvrg.errors import UserError
from snvrg.plot_style import COLOURS, styled

from helpers import ROOT, train

HOSTILE = r"=<script>x</script> $a_{1$ 50% \input{/etc} & #"


def only_comparison(folder):
    (problem,) = Report([folder]).problems
    return problem


def test_the_median_and_the_range_are_over_seeds(tmp_path):
    for seed, end in enumerate((1, 2, 7)):
        write_run(tmp_path / str(seed), [9, end], seed=seed)
    write_run(tmp_path / "killed", [9, 0.001], seed=3, status=None)
    problem = only_comparison(tmp_path)
    (row,) = tables.finals_table(Report([tmp_path]).studies[0]).rows
    assert (row[1].text, str(row[-1])) == ("3 finished, 1 unfinished", "2.000 (1.000 to 7.000)")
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


@pytest.mark.parametrize(("diverged", "end", "marker"), [(1, (200, 3), "v"), (3, (0, 9), "x")])
def test_a_curve_keeps_the_seeds_that_diverged(tmp_path, diverged, end, marker):
    write_run(tmp_path / "a", [9, 5, 1])
    write_run(tmp_path / "b", [9, 5, 3], seed=1)
    for seed in range(2, 2 + diverged):
        write_run(tmp_path / str(seed), [9, math.nan], seed=seed, status="diverged")
    figure = curves(Report([tmp_path]).sections[0])
    (label,), (line,) = figure.legends[0].texts, figure.axes[1].lines
    assert label.get_text() == f"sgd, {diverged} of {diverged + 2} diverged"
    assert (tuple(line.get_xydata()[-1]), line.get_marker()) == (pytest.approx(end), marker)


def test_runs_that_differ_in_more_than_the_seed_stay_apart(tmp_path):
    write_run(tmp_path / "a", [9, 1])
    write_run(tmp_path / "b", [9, 2], seed=1, lr=0.2)
    write_run(tmp_path / "c", [9, 1])  # the same seed again is no second sample
    assert sorted(g.label for g in only_comparison(tmp_path).groups) == [
        "sgd (lr=0.1)",
        "sgd (lr=0.1) #2",
        "sgd (lr=0.2)",
    ]
    write_run(tmp_path / "d", [9, 1], seed=2, data="other samples")
    write_run(tmp_path / "e", [9, 1], seed=3, weight_decay=0.1)
    assert len({problem.title for problem in Report([tmp_path]).problems}) == 3


def test_misses_and_divergence_count_against_an_optimizer(tmp_path):
    write_run(tmp_path / "a", [9, 5, 1, 0.5])
    write_run(tmp_path / "b", [9, 5, 4, 1], seed=1)
    write_run(tmp_path / "c", [9, math.nan], seed=2, status="diverged")
    report = Report([tmp_path], targets=[Threshold("train_loss", 1), Threshold("train_loss", 0.5)])
    (row,) = tables.targets_table(report.sections[0]).rows
    assert list(map(str, row[1:])) == ["300 (2 of 3 reached it)", "missed (1 of 3 reached it)"]
    assert str(tables.finals_table(report.studies[0]).rows[0][-1]) == "1.000 (0.5000 to diverged)"


def by_title(table):
    return [dict(zip(table.header, row, strict=True)) for row in table.rows]


def test_the_first_table_marks_the_first_and_those_level_with_it(tmp_path):
    scores = {"a": [0.80001, 0.9, 0.7], "b": [0.80004, 0.6, 0.95], "c": [0.1, 0.11, 0.09]}
    summary = {"optimizer_state_bytes": 2_500_000, "measured_samples": {"val": [50, 9000]}}
    for name, own in scores.items():
        for seed, score in enumerate(own):
            columns = {"val_f1": [0.01, score], "test_f1": [0.01, 1 - score]}
            folder = tmp_path / f"{name}{seed}"
            write_run(folder, [9, 1], name, seed=seed, columns=columns, summary=summary)
    table = tables.results_table(Report([tmp_path]).studies[0])
    first = by_title(table)[0]
    assert table.header[1] == "validation f1 (sampled)\N{NO-BREAK SPACE}↑"
    assert [(row[0].text, row[1].text, row[1].mark) for row in table.rows] == [
        ("b", "0.80004", "bold"),
        ("a", "0.80001", "underlined"),
        ("c", "0.10000", ""),
    ]
    costs = [first[title].text for title in ("step size", "ms per step", "optimizer state")]
    assert costs == ["0.1", "1,000", "2.5 MB"]
    assert "50 of the 9,000 validation samples" in table.caption
    assert r"b & \textbf{0.80004} & 0.60000 to 0.95000 &" in as_latex([table])


def test_any_metric_is_a_target_at_a_cost_no_finer_than_its_rows(tmp_path):
    columns = {"val_f1": [0.1, 0.5, 0.9], "step": [0, 10, 20], "tokens": [0, 800, 1600]}
    write_run(tmp_path / "run", [9, 5, 1], columns=columns)
    report = Report([tmp_path], targets=[Threshold("val_f1", 0.6)])
    (row,) = by_title(tables.targets_table(report.sections[0]))
    assert row["validation f1 ≥ 0.6"].text == "800 to 1,600"
    assert curves(report.sections[0]).axes[-2].get_xlabel() == "tokens"
    with pytest.raises(UserError, match=r"--target val_f2: .* train_loss, val_f1"):
        Report([tmp_path], targets=[Threshold("val_f2", 0.6)])


def test_a_study_over_budgets_has_one_answer_and_writes_only_when_asked(tmp_path, figures):
    """With a budget b, the loss is 1/b, or 1/(2b) for the fast one."""
    for name, factor in (("sgd", 1), ("fast", 2)):
        for passes, seed in itertools.product((1, 4, 16), range(3)):
            loss = (1 + 0.01 * seed * factor) / (factor * passes)
            folder = tmp_path / "runs" / f"{name}_{passes}_{seed}"
            write_run(folder, [9, loss], name, seed=seed, settings={"passes": passes})
    before = set(tmp_path.rglob("*"))
    report = Report([tmp_path / "runs"], baseline="sgd")
    (study,) = report.studies
    assert study.answer[0] == "fast is best in all 3 comparisons."
    assert "at passes=4, sgd needs 1.98 times" in study.answer[1]
    assert "\n  16       at least 1" in "\n".join(report.ranking([report.runs[0].path]))
    drawn = trends.all_figures(study)
    assert drawn["speedup"].axes[0].lines[1].get_ydata()[:2] == pytest.approx([2, 2], rel=0.02)
    assert drawn["results"].axes[0].get_xlabel() == "passes"
    assert set(tmp_path.rglob("*")) == before

    page = report.write(tmp_path / "out", draw=False).read_text()
    assert page.count("<h2") == 1
    assert page.index("needs 1.98 times") < page.index("<table>")
    assert r"\textbf{1.98}" in (tmp_path / "out" / "results.tex").read_text()
    with (tmp_path / "out" / "speedups.csv").open() as stream:
        rows = [(row["budget"], row["bound"]) for row in csv.DictReader(stream)]
    assert rows == [("1", ""), ("4", ""), ("16", "at least")]


def test_profiles_compare_costs_to_nearly_the_best_descent(tmp_path):
    problems = [
        {"a": [10, 0.5, 0], "b": [10, 5, 3, 0.9], "only here": [10, -100]},
        {"a": [4, 3.5, 3], "b": [4, 2.1, 2]},
    ]
    for number, each in enumerate(problems):
        for name, losses in each.items():
            write_run(tmp_path / f"{name}{number}", losses, name, data=str(number))
    found = Report([tmp_path]).problems
    assert cost_ratios(found, 0.1) == {"a": [1, math.inf], "b": [3, 1]}
    assert cost_ratios(found, 0.01) == {"a": [1, math.inf], "b": [math.inf, 1]}


def test_threads_that_draw_leave_the_settings_as_they_were():
    """The second would save the first one's settings, and put them back after it has left."""
    before, first_has_left, second_is_in = dict(matplotlib.rcParams), Event(), Event()

    def second():
        with styled():
            second_is_in.set()
            first_has_left.wait()

    thread = Thread(target=second)
    with styled():
        thread.start()
        second_is_in.wait(0.1)
    first_has_left.set()
    thread.join()
    assert dict(matplotlib.rcParams) == before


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
    page = Page(Report(folders, targets=[Threshold("test_error", 0.5)]).write(tmp_path / "out"))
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
