"""Writes the report: one self-contained page, results.csv, LaTeX tables, and figures."""

import base64
import io
import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from snvrg.analysis import figures, tables
from snvrg.analysis.results import Comparison, compare, find_runs
from snvrg.analysis.statistics import Target, default_targets
from snvrg.analysis.style import RC
from snvrg.errors import UserError
from snvrg.runs.folder import SELECTION_FILE, safe_name, write_atomically

MARK = '<meta name="generator" content="snvrg-report">'


@dataclass(frozen=True)
class Picture:
    kind: str
    stem: str
    base64: str


def write_report(folders: Sequence[Path], out: Path, targets: Sequence[Target] = ()) -> Path:
    """Report on all runs below `folders`, and return the page's path."""
    page = out / "index.html"
    ours = page.is_file() and MARK.encode() in page.read_bytes()[:1000]
    for name in ("index.html", "results.csv", "results.tex"):
        if (out / name).exists() and not ours:
            raise UserError(
                f"{out / name} exists and is not part of a report. Choose another --out."
            )
    runs, unreadable = find_runs(folders)
    if not runs:
        where = ", ".join(map(str, folders))
        raise UserError(unreadable[0] if unreadable else f"There are no runs below {where}.")
    comparisons = compare(runs)
    for target in targets:
        if not any(each.has(each.named(target.metric)) for each in comparisons):
            raise UserError(f"--target {target.metric}: none of these runs measured it.")

    goals = [
        [Target(each.named(m), value) for m, value in targets if each.has(each.named(m))]
        or default_targets(each)
        for each in comparisons
    ]
    sections, captioned = [], {}
    for number, (comparison, own) in enumerate(zip(comparisons, goals, strict=True), 1):
        results, reached = tables.results_table(comparison), tables.targets_table(comparison, own)
        captioned[f"{comparison.title}: medians over seeds, with their range."] = results
        if own:
            captioned[f"{comparison.title}: gradient evaluations to reach a target."] = reached
        stem = f"{number}_{safe_name(comparison.title)[:60]}"
        pictures = {picture.kind: picture for picture in _draw(comparison, own, out, stem)}
        sections.append(
            {"comparison": comparison, "results": results, "reached": reached, "pictures": pictures}
        )

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    html = template.render(
        sections=sections,
        unreadable=unreadable,
        selections=_selections(folders, unreadable),
        count=len(runs),
    )
    write_atomically(page, html)
    write_atomically(
        out / "results.csv", tables.results_csv(list(zip(comparisons, goals, strict=True)))
    )
    write_atomically(out / "results.tex", tables.latex(captioned))
    return page


def _draw(
    comparison: Comparison, targets: Sequence[Target], out: Path, stem: str
) -> Iterator[Picture]:
    with matplotlib.rc_context(RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still have the name
        for kind, figure in figures.all_figures(comparison, targets).items():
            for suffix in ("pdf", "png"):
                image = io.BytesIO()
                figure.savefig(image, format=suffix, dpi=170)
                write_atomically(out / f"{stem}_{kind}.{suffix}", image.getvalue())
            yield Picture(kind, f"{stem}_{kind}", base64.b64encode(image.getvalue()).decode())


def _selections(folders: Sequence[Path], unreadable: list[str]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for path in sorted(
        {path.resolve() for folder in folders for path in folder.rglob(SELECTION_FILE)}
    ):
        try:
            records += [
                {**each, "winner": dict(each["winner"])} for each in json.loads(path.read_bytes())
            ]
        except (OSError, ValueError, TypeError, KeyError):
            unreadable.append(f"{path} cannot be read. Repeat the sweep to write it again.")
    return records
