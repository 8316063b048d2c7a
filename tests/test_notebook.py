"""The notebook, executed on the CPU."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).parents[1] / "docs" / "notebook.ipynb"


def test_no_outputs_are_stored():
    cells = json.loads(NOTEBOOK.read_text())["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.manual
def test_it_runs_plots_and_gets_the_exact_answers(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert "steps, converged" in text and "200k" in json.dumps(outputs)  # the bar's total
    assert "times sooner to equal error" in text
    assert any("image/png" in output.get("data", {}) for output in outputs)
    pairs = [tuple(map(float, pair)) for pair in re.findall(r": (\S+) \(exact (\S+)\)", text)]
    assert len(pairs) == 2
    assert all(found == pytest.approx(exact, rel=0.02) for found, exact in pairs)
