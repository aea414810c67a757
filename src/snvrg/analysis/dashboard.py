"""The W&B workspace, as a definition. Nothing here contacts the service."""

from typing import Any

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as ws

from snvrg.analysis.statistics import TITLES


def workspace(entity: str, project: str) -> ws.Workspace:
    """The report's panels. Filter or group the runs in the sidebar to compare one problem."""

    def line(x: str, y: str) -> panels.LinePlot:
        title = f"{TITLES[y]} against {TITLES[x]}"
        return panels.LinePlot(
            title=title, x=x, y=[y], log_y=y != "epoch", title_x=TITLES[x], smoothing_type="none"
        )

    def against_step_size(metric: str) -> panels.ScatterPlot:
        return panels.ScatterPlot(
            title=f"final {TITLES[metric]} against the step size",
            x=panels.Config("optimizer.lr"),
            y=panels.SummaryMetric(metric),
            log_x=True,
            log_y=True,
        )

    costs = ("grad_evals", "epoch", "train_seconds")
    to_target = panels.BarPlot(
        title="gradient evaluations to reach stop_at (a miss has no bar)",
        metrics=[panels.SummaryMetric("grad_evals_to_target")],
    )
    sections: dict[str, list[Any]] = {
        "Training loss": [line(x, "train_loss") for x in costs],
        "Test error": [line(x, "test_error") for x in costs],
        "Cost": [line("grad_evals", "epoch"), to_target],
        "Step size": [against_step_size(metric) for metric in ("train_loss", "val_error")],
        "Gradient": [line("grad_evals", "grad_norm"), line("grad_evals", "recovery_error")],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name="Optimizers at equal cost",
        sections=[
            ws.Section(name=name, panels=each, is_open=True) for name, each in sections.items()
        ],
        settings=ws.WorkspaceSettings(x_axis="grad_evals"),
    )
