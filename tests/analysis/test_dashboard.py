from made_up_runs import write_run

from snvrg.analysis.dashboard import workspace
from snvrg.analysis.results import find_runs

from helpers import train


def test_the_panels_use_names_that_runs_log(tmp_path):
    summary = train(tmp_path, "passes=1", "stop_at.grad_norm=0")
    view = workspace("team", "project", find_runs([tmp_path])[0])
    panels = [panel for section in view.sections for panel in section.panels]
    lines = {(panel.x, *panel.y) for panel in panels if type(panel).__name__ == "LinePlot"}
    wanted = {
        (x, y)
        for x in ("epoch", "grad_evals", "train_seconds")
        for y in ("train_loss", "test_error", "grad_norm")
    }
    assert lines >= wanted | {("grad_evals", "epoch")}
    assert {name for line in lines for name in line} <= set(summary)
    specification = view._to_model().spec.model_dump_json(by_alias=True)
    assert "grad_evals_to_target" in specification
    assert "grad_evals_to_target" in summary
    assert "optimizer.value.lr" in specification
    assert '"shouldAutoGeneratePanels":true' in specification


def test_a_users_metric_has_panels_against_tokens(tmp_path):
    write_run(tmp_path / "run", [9, 1], columns={"val_f1": [0.1, 0.9], "tokens": [0, 800]})
    view = workspace("team", "project", find_runs([tmp_path])[0])
    (section,) = [each for each in view.sections if each.name == "validation f1"]
    panel = section.panels[0]
    assert (panel.x, panel.y, panel.log_y) == ("tokens", ["val_f1"], False)
