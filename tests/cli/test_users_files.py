"""No command replaces a file that it did not write."""

import pytest
from matplotlib.figure import Figure

from snvrg.analysis.report import Report
from snvrg.errors import UserError

from helpers import resume, train

QUICK = ("optimizer=gd", "epochs=1", "dataset.train_size=100")
OF_A_RUN = ("config.yaml", "metrics.csv", "diagnostics.csv", "summary.json", "data.json", ".lock")
OF_A_REPORT = ("index.html", "results.csv", "pairs.csv", "speedups.csv", "results.tex")


def refused(path, command):
    """With a file of the user's at this path. Whatever was there is put back."""
    before = path.read_bytes() if path.exists() else None
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text('{"my": "only copy"}')
    with pytest.raises(UserError, match=f"{path.name} exists"):
        command()
    assert path.read_text() == '{"my": "only copy"}'
    path.unlink()
    if before is not None:
        path.write_bytes(before)


def test_a_run_and_its_resume(tmp_path):
    for name in (*OF_A_RUN, "curves.png", "checkpoints/output.ckpt"):
        refused(tmp_path / name, lambda: train(tmp_path, *QUICK))
    others = [tmp_path / name for name in ("notes.txt", ".data.json.partial", "checkpoints/a.ckpt")]
    for path in others:
        path.write_text("mine")
    train(tmp_path, *QUICK, "diagnose=gradient")
    for name in (*OF_A_RUN[2:], "curves.png", "checkpoints/output.ckpt"):
        refused(tmp_path / name, lambda: resume(tmp_path, "epochs=2", "diagnose=estimator"))
    copy = tmp_path / "copy"
    refused(copy / "data.json", lambda: resume(tmp_path, f"output_dir={copy}"))
    assert {path.read_text() for path in others} == {"mine"}


@pytest.mark.parametrize("name", ["tuning.json", ".sweep.lock", "report", "report/results.csv"])
def test_a_sweep_refuses_before_it_trains(cli, tmp_path, name):
    path = tmp_path / "study" / name
    path.parent.mkdir(parents=True)
    path.write_text("[1, 2]")
    status, printed = cli("sweep=fair", *QUICK, "output_dir=study")
    assert (status, path.read_text()) == (2, "[1, 2]")
    assert f"{path} exists" in printed
    assert not list(tmp_path.glob("study/*seed*"))


def test_a_report_beside_an_earlier_one(tmp_path, monkeypatch, figures):
    blank = {"curves": Figure(figsize=(1, 1), layout="constrained")}
    blank["curves"].subplots()
    monkeypatch.setattr("snvrg.analysis.figures.all_figures", lambda *_: blank)
    monkeypatch.setattr("snvrg.runs.curves.draw_curves", lambda _: None)
    train(tmp_path / "run", *QUICK)
    report, out = Report([tmp_path / "run"]), tmp_path / "report"
    report.write(out)
    (figure,) = out.glob("*_curves.pdf")
    for path in (*(out / name for name in OF_A_REPORT), figure):
        refused(path, lambda: report.write(out))
    mine = out / "mine.pdf"
    mine.write_bytes(figure.read_bytes())
    report.write(out, draw=False)
    assert list(out.glob("*.p[dn][fg]")) == [mine]
