"""The W&B workspace, as a definition. Nothing here contacts the service."""

from collections.abc import Sequence
from typing import Any

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as ws

from snvrg.analysis.problem import COST_TITLES, RunResult
from snvrg.metrics import ERROR, HELD_OUT, Metric, columns_for


def workspace(entity: str, project: str, runs: Sequence[RunResult] = ()) -> ws.Workspace:
    """The report's panels for each metric of these runs, or else for those of a classifier.

    W&B itself adds a panel for anything else that the project's runs log.
    """
    measured = {name: each for run in runs for name, each in run.columns.items() if run.has(name)}
    metrics = (measured or columns_for([ERROR], HELD_OUT, ())).values()
    cost = "tokens" if any(run.has("tokens") for run in runs) else "grad_evals"
    sections: dict[str, list[Any]] = {
        metric.title: [
            *(_line(unit, metric) for unit in (cost, "epoch", "train_seconds")),
            _against_step_size(metric),
        ]
        for metric in metrics
    }
    sections["cost"] = [
        panels.LinePlot(title=f"epochs against {COST_TITLES[cost]}", x=cost, y=["epoch"]),
        panels.BarPlot(
            title="gradient evaluations to reach stop_at (a miss has no bar)",
            metrics=[panels.SummaryMetric("grad_evals_to_target")],
        ),
    ]
    return ws.Workspace(
        entity=entity,
        project=project,
        name="Optimizers at equal cost",
        sections=[
            ws.Section(name=name, panels=each, is_open=True) for name, each in sections.items()
        ],
        settings=ws.WorkspaceSettings(x_axis=cost),
        auto_generate_panels=True,
    )


def _line(unit: str, metric: Metric) -> panels.LinePlot:
    return panels.LinePlot(
        title=f"{metric.title} against {COST_TITLES[unit]}",
        x=unit,
        y=[metric.name],
        log_y=not metric.higher_is_better,
        title_x=COST_TITLES[unit],
        smoothing_type="none",
    )


def _against_step_size(metric: Metric) -> panels.ScatterPlot:
    return panels.ScatterPlot(
        title=f"final {metric.title} against the step size",
        x=panels.Config("optimizer.lr"),
        y=panels.SummaryMetric(metric.name),
        log_x=True,
        log_y=not metric.higher_is_better,
    )
