from pathlib import Path

import nbformat
import pytest

from scripts import run_notebooks

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def kinds_of_output(notebook):
    return [[output.output_type for output in cell.get("outputs", [])] for cell in notebook.cells]


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_is_stored_small_with_its_pictures(path, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(NOTEBOOKS)
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.reads(path.read_text(encoding="utf-8"), 4)
    nbformat.validate(notebook)
    stored = kinds_of_output(notebook)
    run_notebooks.run(notebook)
    assert kinds_of_output(notebook) == stored
    assert any("display_data" in kinds for kinds in stored)
    assert path.stat().st_size < 400_000
