"""Writes the report: one self-contained page, CSV files, LaTeX tables, and figures."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from snvrg.analysis import figures, tables
from snvrg.analysis.profiles import profiles
from snvrg.analysis.ranking import without_superseded
from snvrg.analysis.results import Problem, RunResult, by_problem, find_runs
from snvrg.analysis.statistics import Threshold, default_targets
from snvrg.analysis.verdict import Verdict, verdict
from snvrg.errors import UserError
from snvrg.interpolation import map_texts
from snvrg.masking import without_secrets
from snvrg.plot_style import RC
from snvrg.runs.folder import SELECTION_FILE, check_ours, safe_name, write_atomically

SIGNATURE = "snvrg-report"
"""In the metadata of each figure."""
MARKS = {
    "index.html": rb'<meta name="generator" content="snvrg-report">',
    "results.csv": rb"\Aproblem,group,dataset,",
    "pairs.csv": rb"\Afirst,second,ratio,",
    "results.tex": rb"\A% Needs \\usepackage\{booktabs",
}
"""For `check_ours`: the pattern of each other file's content."""


@dataclass(frozen=True)
class Picture:
    kind: str
    stem: str
    base64: str
    figure: Any


class Report:
    """All runs below some folders, by problem, with a verdict on each."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.runs, self.unreadable = find_runs(folders)
        if not self.runs:
            where = ", ".join(map(str, folders))
            raise UserError(next(iter(self.unreadable), f"There are no runs below {where}."))
        self.selections = _selections(self.runs, self.unreadable)
        found = by_problem(self.runs, [each["paths"] for each in self.selections])
        current = [without_superseded(each, self.selections) for each in found]
        self.verdicts = [verdict(each, self.selections) for each in current]
        self.problems = list(map(_in_order, found, self.verdicts))
        self.current = current
        self.figures: list[dict[str, Any]] = []  # each problem's, once it is written

    def ranking(self, runs: Collection[Path | None]) -> Iterator[str]:
        """For a terminal, the verdicts on the problems of these runs."""
        paths = {path.resolve() for path in runs if path}
        for found in filter(None, self.verdicts):
            if not paths.isdisjoint(run.path for run in found.problem.trials):
                yield f"\n{found.problem.title}"
                for table in filter(None, (found.ranking, found.pairs_table)):
                    yield from tables.as_text(table)
                    yield ""
                yield " ".join(found.sentences)
                if found.command:
                    yield f"  {found.command}"

    def write(self, out: Path, targets: Sequence[Threshold] = ()) -> Path:
        """Returns the page's path."""
        check_place(out)
        problems = self.problems
        images: dict[str, bytes] = {}
        for target in targets:
            if not any(each.has(each.named(target.metric)) for each in problems):
                raise UserError(f"--target {target.metric}: none of these runs measured it.")

        goals = [
            [Threshold(each.named(m), value) for m, value in targets if each.has(each.named(m))]
            or default_targets(each)
            for each in problems
        ]
        sections, captioned = [], {}
        for number, (problem, own) in enumerate(zip(problems, goals, strict=True), 1):
            results, reached = tables.results_table(problem), tables.targets_table(problem, own)
            captioned[f"{problem.title}: medians over seeds, with their range."] = results
            if own:
                captioned[f"{problem.title}: gradient evaluations to reach a target."] = reached
            if (found := self.verdicts[number - 1]) and found.pairs:
                captioned[f"{problem.title}: each pair's {found.measure}."] = found.pairs_table
            stem = f"{number}_{safe_name(problem.title)[:60]}"
            pictures = _draw(partial(figures.all_figures, problem, own), images, stem)
            self.figures.append({kind: each.figure for kind, each in pictures.items()})
            sections.append(
                {
                    "problem": problem,
                    "results": results,
                    "reached": reached,
                    "pictures": pictures,
                    "verdict": found,
                    "tuning": tables.tuning_table(problem),
                }
            )

        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        template = environment.from_string(
            files(__package__).joinpath("report.html").read_text("utf-8")
        )
        html = template.render(
            sections=sections,
            unreadable=self.unreadable,
            selections=self.selections,
            count=len(self.runs),
            overall=_draw(lambda: {"profiles": profiles(self.current)}, images, "all"),
        )
        _write_figures(out, images)
        page = out / "index.html"
        write_atomically(page, html)
        write_atomically(
            out / "results.csv", tables.results_csv(list(zip(problems, goals, strict=True)))
        )
        write_atomically(out / "pairs.csv", tables.pairs_csv(filter(None, self.verdicts)))
        write_atomically(out / "results.tex", tables.latex(captioned))
        return page


def check_place(out: Path) -> None:
    """Refuse a folder where a report would replace the user's files, as far as names are known."""
    if not out.is_dir():
        check_ours(out)
    for name, mark in MARKS.items():
        check_ours(out / name, mark)


def _write_figures(out: Path, images: dict[str, bytes]) -> None:
    page = out / "index.html"
    earlier = page.read_text("utf-8", "replace") if page.exists() else ""
    signed = '<meta name="figures" content="signed">' in earlier
    for name in images:
        # An earlier release's figures are known only by their captions.
        if signed or f"Saved as {Path(name).stem}.pdf" not in earlier:
            check_ours(out / name, SIGNATURE.encode())
    for name, image in images.items():
        write_atomically(out / name, image)


def _in_order(problem: Problem, found: Verdict | None) -> Problem:
    """The groups as the verdict ranks them, and then those without a result."""
    ranked = [each.group for each in found.standings] if found else []
    others = [group for group in problem.groups if group not in ranked]
    return replace(problem, groups=ranked + others)


def _draw(
    draw: Callable[[], dict[str, Any]], images: dict[str, bytes], stem: str
) -> dict[str, Picture]:
    """Adds each figure's files to `images`, by their names."""
    pictures = {}
    with matplotlib.rc_context(RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still have the name
        for kind, figure in draw().items():
            if not figure:
                continue
            # Saving would lay it out, and so draw it, once more for each file.
            figure.get_layout_engine().execute(figure)
            figure.set_layout_engine(None)
            for suffix in ("pdf", "png"):
                image = io.BytesIO()
                figure.savefig(image, format=suffix, dpi=170, metadata={"Creator": SIGNATURE})
                images[f"{stem}_{kind}.{suffix}"] = image.getvalue()
            figure.set_layout_engine("constrained")
            text = base64.b64encode(image.getvalue()).decode()
            pictures[kind] = Picture(kind, f"{stem}_{kind}", text, figure)
    return pictures


def _selections(runs: Sequence[RunResult], unreadable: list[str]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for path in filter(Path.is_file, sorted({run.path.with_name(SELECTION_FILE) for run in runs})):
        try:
            records += [
                {
                    **map_texts(each, without_secrets),
                    "winner": map_texts(dict(each["winner"]), without_secrets),
                    "runs": list(map(str, each.get("runs", ()))),
                    "paths": {path.with_name(str(name)) for name in each.get("runs", ())},
                    "tunings": [
                        map_texts(dict(one["winner"]), without_secrets)
                        for one in each.get("tunings", ())
                    ],
                }
                for each in json.loads(path.read_bytes())
            ]
        except (OSError, ValueError, TypeError, KeyError):
            unreadable.append(f"{path} cannot be read. Move it away and repeat the sweep.")
    return records
