"""Runs the tests in a virtual environment of its own, which it makes if need be.

python .ci/test.py           the test suite in two processes; or pytest with these arguments
python .ci/test.py long      the slices of the fuzzers and the lessons, which the suite leaves out
python .ci/test.py lint      ruff, mypy, import-linter and a strict build of the manual
python .ci/test.py hosts     the portfolio libraries, which bring their own CVXPY, and PyTorch
python .ci/test.py oldest    the core tests, on the lowest versions that we declare
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOSTS = ("cvxportfolio", "pyportfolioopt", "riskfolio-lib", "skfolio")
TORCH = "torch==2.13.0"
HOST_TESTS = ROOT / "tests" / "hosts"
IN_TWO_PROCESSES = ("-n", "2", "--dist", "loadfile", "--no-loadscope-reorder")
LONG = ("tests/test_fuzz.py", "tests/test_composed_fuzz.py", "tests/test_notebooks.py")
# These need extras, or spend their time in code that other tests also run on the oldest versions.
SLOW_OR_OPTIONAL = (
    *LONG,
    "tests/test_docs.py",
    "tests/test_faults.py",
    "tests/test_public_data.py",
    "tests/integer/heuristics",
    "tests/api/test_frontier_of_a_side.py",
    "tests/compiled/test_bounds_checks.py",
    "tests/continuous/test_unbalanced_cones.py",
    "tests/integer/hull/test_bounds.py",
    "tests/integer/hull/test_desk.py",
    "tests/integer/lp/test_rotated_cones.py",
    "tests/integer/test_gaps.py",
    "tests/integer/test_search.py",
    "tests/smooth/test_integers.py",
    "tests/integer/lp/test_bounds.py",
    "tests/integer/test_deep_trees.py",
    "tests/integer/test_parallel.py",
)


def environment(name: str, *requirements: str) -> Path:
    """The environment's Python, with the project and these requirements installed."""
    folder = ROOT / f".venv-{name}"
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    run(
        python,
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--no-compile",
        *requirements,
    )
    return python


def run(python: Path, *command: str) -> None:
    if code := subprocess.run([python, "-m", *command], cwd=ROOT).returncode:
        sys.exit(code)


def main(arguments: list[str]) -> None:
    # Many tests start a process, and each would spend seconds on SciPy's bytecode.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the other's core
    if arguments == ["hosts"]:
        python = environment("hosts", "-e", ".", "pytest", *HOSTS, TORCH)
        run(python, "pytest", "-q", "--noconftest", *map(str, sorted(HOST_TESTS.glob("test_*.py"))))
    elif arguments == ["oldest"]:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        lowest = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
        tools = "pytest", "pytest-xdist>=3.8", "hypothesis", "pandas"
        python = environment("oldest", "-e", ".", *lowest, *tools)
        run(python, "cvxpy_persp", "--compile")
        ignored = (f"--ignore={path}" for path in SLOW_OR_OPTIONAL)
        run(python, "pytest", "-q", *IN_TWO_PROCESSES, *ignored)
    elif arguments == ["lint"]:
        python = environment("test", "-e", ".[test]")
        run(python, "ruff", "check", ".", ".ci")
        run(python, "ruff", "format", "--check", ".", ".ci")
        run(python, "mypy")
        if code := subprocess.run([python.with_name("lint-imports")], cwd=ROOT).returncode:
            sys.exit(code)
        run(python, "mkdocs", "build", "--strict", "--quiet")
    elif arguments in ([], ["long"]):
        python = environment("test", "-e", ".[test]")
        run(python, "cvxpy_persp", "--compile")  # or else each process would compile the kernels
        chosen = LONG if arguments else [f"--ignore={path}" for path in LONG]
        run(python, "pytest", "-q", *IN_TWO_PROCESSES, *chosen)
    else:
        run(environment("test", "-e", ".[test]"), "pytest", "-q", *arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
