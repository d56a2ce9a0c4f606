"""Runs the notebooks, and stores them with their output. It needs the extra `test`.

    python scripts/run_notebooks.py

Pictures are stored as JPEG, since noise makes a PNG several times as large.
"""

import base64
import contextlib
import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbformat.v4 import new_output

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def run_cell(source, names):
    """What a cell prints, and then what it draws."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(source, names)
    outputs = [new_output("stream", name="stdout", text=printed.getvalue())] if printed.getvalue() else []
    for number in plt.get_fignums():
        plt.figure(number).savefig(file := io.BytesIO(), format="jpeg", dpi=72, pil_kwargs={"quality": 75})
        outputs.append(new_output("display_data", {"image/jpeg": base64.b64encode(file.getvalue()).decode()}))
    plt.close("all")
    return outputs


def run(notebook):
    """Replace the output of each cell."""
    plt.switch_backend("agg")
    names = {}
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        cell.outputs = run_cell(cell.source, names)
        cell.execution_count = count


if __name__ == "__main__":
    sys.path.insert(0, str(NOTEBOOKS))
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        stored = nbformat.read(path, 4)
        run(stored)
        nbformat.write(stored, path)
