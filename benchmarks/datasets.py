"""Public markets and polyhedra, read from the folder that CVXPY_PERSP_DATA names."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats

DATA = Path(os.environ.get("CVXPY_PERSP_DATA", Path(__file__).parents[2] / "shared" / "data"))
MARKETS = [f"port{k}" for k in range(1, 6)]


def names(collection: str) -> list[str]:
    return sorted(path.stem for path in (DATA / collection).glob("*.npz"))


def load(collection: str, name: str) -> dict[str, Any]:
    with np.load(DATA / collection / f"{name}.npz") as arrays:
        return dict(arrays)


def market(name: str) -> tuple[Floats, Floats]:
    """Mean returns, and a factor L of the covariance."""
    data = load("markets", name)
    return data["mean"], np.linalg.cholesky(data["cov"]).T


def portfolio(mean: Any, factor: Floats, omega: Any, holdings: int | None = None) -> cp.Problem:
    """Long only. With `holdings`, at most that many assets, each at least 1%."""
    x = cp.Variable(factor.shape[1])
    constraints = [cp.sum(x) == 1, x >= 0]
    if holdings:
        held = cp.Variable(x.size, boolean=True)
        constraints += [x <= held, x >= 0.01 * held, cp.sum(held) <= holdings]
    return cp.Problem(cp.Maximize(mean @ x - omega * cp.norm(factor @ x)), constraints)


def covariance(data: dict[str, Any]) -> sp.csr_array:
    n = len(data["c"])
    return sp.csr_array((data["Q_val"], (data["Q_row"], data["Q_col"])), shape=(n, n))


def risk_factor(data: dict[str, Any]) -> sp.csr_array:
    """L with L'L = Q, so that every solver gets the same DCP model."""
    from cvxpy_persp.reduction.covariance import factor

    return sp.csr_array(factor(covariance(data)))


def constraints_of(data: dict[str, Any]) -> tuple[cp.Variable, list[Any]]:
    n, row_lo, row_hi = len(data["c"]), data["row_lo"], data["row_hi"]
    whole = np.flatnonzero(data["integer"])
    x = cp.Variable(n, integer=(whole,) if len(whole) else False)
    matrix = sp.csr_array((data["A_val"], (data["A_row"], data["A_col"])), shape=(len(row_lo), n))
    equal = row_lo == row_hi
    above, below = np.isfinite(row_lo) & ~equal, np.isfinite(row_hi) & ~equal
    floor, cap = np.isfinite(data["lo"]), np.isfinite(data["hi"])
    constraints = []
    if equal.any():
        constraints.append(matrix[equal] @ x == row_lo[equal])
    if above.any():
        constraints.append(matrix[above] @ x >= row_lo[above])
    if below.any():
        constraints.append(matrix[below] @ x <= row_hi[below])
    if floor.any():
        constraints.append(x[floor] >= data["lo"][floor])
    if cap.any():
        constraints.append(x[cap] <= data["hi"][cap])
    return x, constraints


def mean_risk(data: dict[str, Any], factor: sp.csr_array) -> cp.Problem:
    x, constraints = constraints_of(data)
    objective = data["c"] @ x + float(data["omega"]) * cp.norm(factor @ x)
    return cp.Problem(cp.Minimize(objective), constraints)


def conic(data: dict[str, Any]) -> cp.Problem:
    """An instance of CBLIB, in the standard form in which it is published."""
    n, sizes = len(data["c"]), data["cone_sizes"]
    x, constraints = constraints_of(data | {"lo": np.full(n, -np.inf), "hi": np.full(n, np.inf)})
    matrix = sp.csr_array((data["F_val"], (data["F_row"], data["F_col"])), shape=(sizes.sum(), n))
    starts = np.cumsum(sizes) - sizes
    for size, is_rotated in sorted(set(zip(sizes, data["rotated"], strict=True))):
        first = starts[(sizes == size) & (data["rotated"] == is_rotated)]
        rows = (first[:, None] + np.arange(size)).ravel()
        turn = np.eye(size)
        if is_rotated:  # 2 a b >= |r|^2 is a + b >= |(a - b, sqrt(2) r)|
            turn[:2, :2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        turns = sp.kron(sp.eye_array(len(first)), sp.csr_array(turn), format="csr")
        entries = (turns @ matrix[rows]) @ x + turns @ data["f"][rows]
        cones = cp.reshape(entries, (len(first), size), order="C")
        constraints.append(cp.SOC(cones[:, 0], cones[:, 1:], axis=1))
    return cp.Problem(cp.Minimize(data["c"] @ x + float(data["offset"])), constraints)


_TERMS: dict[str, Callable[[Any, Floats, Any], Any]] = {
    "square": lambda u, w, p: cp.sum_squares(cp.multiply(np.sqrt(w), u)),
    "quad_form": lambda u, w, p: cp.quad_form(u, p, assume_PSD=True),
    "norm": lambda u, w, p: w[0] * cp.norm(u),
    "quad_over_lin": lambda u, w, p: w[0] * cp.quad_over_lin(u[:-1], u[-1]),
    "neg_geo_mean": lambda u, w, p: -w[0] * cp.geo_mean(u),
    "inv_pos": lambda u, w, p: w @ cp.inv_pos(u),
    "power": lambda u, w, p: w @ cp.power(u, p),
    "neg_power": lambda u, w, p: -w @ cp.power(u, p),
    "exp": lambda u, w, p: w @ cp.exp(u),
    "neg_log": lambda u, w, p: -w @ cp.log(u),
    "rel_entr": lambda u, w, p: w[0] * cp.rel_entr(u[0], u[1]),
}


def facts(data: dict[str, Any]) -> dict[str, Any]:
    """Of an instance of MINLPLib: its `sense`, its `best` value and the published `seconds`."""
    return dict(json.loads(str(data["meta"])))


def minlp(data: dict[str, Any]) -> cp.Problem:
    """Row i is  lo[i] <= A[i] x + its terms <= hi[i],  and row 0 is the cost."""

    def matrix(key: str) -> sp.csr_array:
        parts = (data[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
        return sp.csr_array(tuple(parts), tuple(data[f"{key}_shape"]))

    meta, A, F = facts(data), matrix("A"), matrix("F")
    kinds = zip(meta["sizes"], [{}, {"boolean": True}, {"integer": True}], strict=True)
    x = cp.hstack([cp.Variable(size, **kind) for size, kind in kinds if size])
    curved: dict[int, Any] = {0: 0}
    for row, kind, p, start, stop in meta["terms"]:
        argument, weights = F[start:stop] @ x + data["g"][start:stop], data["w"][start:stop]
        term = _TERMS[kind](argument, weights, matrix(p).toarray() if kind == "quad_form" else p)
        curved[row] = curved.get(row, 0) + term
    value = {i: cp.sum(A[[i]] @ x) + term for i, term in curved.items()}
    cost, is_linear = value.pop(0) + meta["offset"], ~np.isin(range(A.shape[0]), list(curved))
    rows = [own <= data["hi"][i] for i, own in value.items()]
    lines = A[is_linear], data["lo"][is_linear], data["hi"][is_linear]
    for M, lo, hi in (lines, (sp.eye_array(x.size, format="csr"), data["lb"], data["ub"])):
        if (k := lo == hi).any():
            rows.append(M[k] @ x == lo[k])
        if (k := (lo < hi) & np.isfinite(lo)).any():
            rows.append(M[k] @ x >= lo[k])
        if (k := (lo < hi) & np.isfinite(hi)).any():
            rows.append(M[k] @ x <= hi[k])
    return cp.Problem(cp.Minimize(cost) if meta["sense"] == "min" else cp.Maximize(-cost), rows)
