"""Runs lessons and stores their outputs: `python notebooks/refresh.py [lesson.ipynb ...]`.

With no argument it runs them all. It needs the `[test]` extra.
"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

DOTS_PER_INCH = 80
COLOURS = 128


def shrink(png: str) -> str:
    """The same picture with a palette, in far fewer bytes. Both are in base 64."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    smaller = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(smaller, "PNG", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)  # a run would add the local version of Python
    setup = f"%config InlineBackend.rc = {{'figure.dpi': {DOTS_PER_INCH}}}"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(
            notebook, cwd=folder, timeout=120, record_timing=False, coalesce_streams=True
        )
    del notebook.cells[0]
    notebook.metadata = metadata

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(code, 1):
        cell.execution_count = count
        for output in cell.outputs:
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} is left as it was. Its cell {count} warns:\n{output.text}")
            if "execution_count" in output:
                output.execution_count = count
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = shrink(output.data["image/png"])
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    os.environ["CVXPY_PERSP_COMPILE"] = "wait"  # or else Clarabel stands in, with other counts
    os.environ.pop("MPLBACKEND", None)
    for lesson in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(lesson))
