import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
MOST_BYTES = 150_000
# A warning, a message of the compiler, a local path, an address in memory or a timing.
NOISE = re.compile(r"Warning|cvxpy-persp:|(?<!\w)/\w+/|[A-Z]:\\|\b0x[0-9a-f]+|\d(s| ms| seconds)\b")

each_lesson = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read(path):
    return pytest.importorskip("nbformat").read(path, as_version=4)


def outputs_of(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def figures(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


@each_lesson
def test_a_notebook_runs_from_any_folder_and_draws(path, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if path == NOTEBOOKS[0]:  # a student's first lesson meets an empty cache
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
        monkeypatch.delenv("CVXPY_PERSP_COMPILE")
    notebook = read(path)
    stored = figures(outputs_of(notebook.cells))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    for lease in tmp_path.rglob("*.lease"):  # which ends the compiler in the background
        lease.unlink()
    outputs = outputs_of(notebook.cells)
    assert figures(outputs) == stored >= 2
    assert not [output for output in outputs if "Warning" in output.get("text", "")]
    if path == NOTEBOOKS[0]:
        assert not [output for output in outputs if "waiting" in output.get("text", "")]


@each_lesson
def test_a_notebook_stores_small_clean_outputs(path):
    """`python notebooks/refresh.py` stores them."""
    code = [cell for cell in read(path).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert all(cell.outputs for cell in code if re.search(r"print\(|plt\.\w+\(", cell.source))
    assert path.stat().st_size < MOST_BYTES
    for output in outputs_of(code):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not [line for line in text.splitlines() if NOISE.search(line)]


@each_lesson
def test_every_exercise_has_a_solution_that_shows_a_result(path):
    text = "\n".join(
        cell.source if cell.cell_type == "markdown" else "<result>" * bool(cell.outputs)
        for cell in read(path).cells
    )
    exercises, solutions = text.split("## Exercises\n")[1].split("## Solutions\n")
    asked = re.findall(r"^(\d+)\. ", exercises, re.MULTILINE)
    _, *parts = re.split(r"^\*\*(\d+)\.\*\*", solutions, flags=re.MULTILINE)
    assert asked and parts[::2] == asked
    assert all("<result>" in solution for solution in parts[1::2])
