import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, UNOPTIMISED

NOTEBOOKS = {path.stem: path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_shows_figures(name, monkeypatch):
    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("FBSTJAX_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("XLA_FLAGS", UNOPTIMISED)
    path = NOTEBOOKS[name]
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    assert '"stderr"' not in path.read_text("utf-8"), "warnings show the paths of whoever ran it"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert figures(notebook) == stored > 0
