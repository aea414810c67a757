from snvrg.analysis.dashboard import workspace

from helpers import train


def test_the_panels_use_names_that_runs_log(tmp_path):
    summary = train(tmp_path, "passes=1", "stop_at.grad_norm=0")
    view = workspace("team", "project")
    panels = [panel for section in view.sections for panel in section.panels]
    lines = {(panel.x, *panel.y) for panel in panels if type(panel).__name__ == "LinePlot"}
    wanted = {
        (x, y)
        for x in ("epoch", "grad_evals", "train_seconds")
        for y in ("train_loss", "test_error")
    }
    assert lines >= wanted | {("grad_evals", "epoch")}
    assert {name for line in lines for name in line} - set(summary) == {"recovery_error"}
    specification = view._to_model().spec.model_dump_json(by_alias=True)
    assert "grad_evals_to_target" in specification
    assert "grad_evals_to_target" in summary
    assert "optimizer.value.lr" in specification
