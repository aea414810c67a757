import nbformat
import pytest
from nbclient import NotebookClient

from helpers import ROOT, warm_python


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_draws_figures(
    path, tmp_path, monkeypatch, figures
):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    if any("%matplotlib" in cell.source for cell in notebook.cells):  # or it is chosen at import
        monkeypatch.setattr("sys.executable", warm_python())
    for cell in notebook.cells:  # the comparison, with less work
        cell.source = cell.source.replace("passes=3,", "passes=1, seeds=[1, 2],")
        cell.source = cell.source.replace('max_trials": 6', 'max_trials": 3')
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
