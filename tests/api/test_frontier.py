import base64
import pickle
import zlib

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets
from cvxpy_persp import frontier
from tests.support import clarabel, long_only, market, needs_data, solve

ROLES = {
    "norm weight": (lambda w, s: (2 * w * s, []), np.geomspace(0.01, 10, 8)),
    "variance weight": (lambda w, s: (w * s**2, []), np.geomspace(0.1, 500, 8)),
    "limit": (lambda w, s: (0, [s <= w]), np.linspace(0.022, 0.05, 8)),
    "variance limit": (lambda w, s: (0.1 * s, [s**2 <= w]), np.linspace(0.022, 0.05, 8) ** 2),
    "weight under a limit": (lambda w, s: (w * s, [s <= 0.025]), np.geomspace(0.01, 10, 8)),
}


def build(role, n=12, days=40):
    mean, root = market(n, days)
    x, w = cp.Variable(n), cp.Parameter(nonneg=True)
    penalty, limits = ROLES[role][0](w, cp.norm(root @ x))
    constraints = [*long_only(x), x <= 0.4, cp.sum(x[:4]) >= 0.2, *limits]
    return cp.Problem(cp.Maximize(mean @ x - penalty + 1), constraints), x, w


@pytest.mark.parametrize("shape", [(12, 40), (30, 6)])
@pytest.mark.parametrize("role", ROLES)
def test_every_value_matches_clarabel(role, shape):
    problem, x, w = build(role, *shape)
    path = frontier(problem, w)
    assert w.value is None and x.value is None
    for w.value in ROLES[role][1]:
        assert path.value(w.value) == pytest.approx(clarabel(problem), abs=1e-7)
        x.value = path.weights(w.value)
        assert problem.objective.value == pytest.approx(path.value(w.value), abs=1e-12)
        assert all(np.max(c.violation()) < 1e-9 for c in problem.constraints)


@pytest.mark.parametrize("role", ROLES)
def test_the_active_set_changes_at_the_breakpoints_and_nowhere_else(role):
    problem, _, w = build(role)
    points = frontier(problem, w).breakpoints
    assert len(points) > 3 and (np.diff(points) > 0).all()

    def active(value):
        w.value = value
        solve(problem)
        return [(np.abs(c.dual_value) > 1e-13).tolist() for c in problem.constraints]

    below, above = ([active(p * side) for p in points] for side in (1 - 1e-6, 1 + 1e-6))
    assert all(a != b for a, b in zip(below, above, strict=True))
    assert above[:-1] == below[1:]


def test_the_ends_of_the_range():
    x, w = cp.Variable(2), cp.Parameter()
    path = frontier(cp.Problem(cp.Minimize(x[0] + w * cp.norm(x)), [x[1] == 1]), w)
    np.testing.assert_allclose(path.value([0, 0.5, 2]), [-np.inf, -np.inf, np.sqrt(3)])
    assert path.weights(0.5) is None
    with pytest.raises(ValueError, match="nonnegative"):
        path.value(-1)
    limited = frontier(cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= w, x[1] == 1]), w)
    np.testing.assert_allclose(limited.value([0.5, 2]), [np.inf, -np.sqrt(3)])


def test_other_variables_can_be_read():
    mean, root = market()
    x, cash, w = cp.Variable(12, nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    objective = cp.Maximize(mean @ x - w * cp.norm(root @ x))
    path = frontier(cp.Problem(objective, [cp.sum(x) + cash == 1]), w)
    assert path.weights(0, cash) == 0 and path.weights(10, cash) == pytest.approx(1)
    assert path.weights([0, 10]).shape == (2, 12)


def test_refusals():
    x, z, w = cp.Variable(2), cp.Variable(2, integer=True), cp.Parameter()
    for objective, constraints, message in [
        (w * x[0] + cp.norm(x), [], "appear nowhere else"),
        (w * cp.norm(z), [], "integer"),
        (cp.norm(x), [], "Parameter of the problem"),
        (w * cp.norm(x), [x >= 1, cp.sum(x) <= 1], "infeasible"),
    ]:
        with pytest.raises(cp.SolverError, match=message):
            frontier(cp.Problem(cp.Minimize(objective), constraints), w)


@needs_data
@pytest.mark.parametrize("name", datasets.MARKETS)
def test_published_frontiers(name):
    omega, values = cp.Parameter(), np.linspace(0.1, 3, 50)
    path = frontier(datasets.portfolio(*datasets.market(name), omega), omega)
    returns, variances = datasets.load("markets", name)["frontier"].T
    expected = (returns - values[:, None] * np.sqrt(variances)).max(axis=1)
    np.testing.assert_allclose(path.value(values), expected, atol=1e-7)


def rebalance(omega):
    (mean, root), held = market(), np.linspace(0.02, 0.15, 12)
    x, trade, risk = cp.Variable(12, nonneg=True), cp.Variable(12), cp.Variable()
    rows = [cp.sum(x) == 1, x == held + trade, cp.norm1(trade) <= 0.6, cp.SOC(risk, root @ x)]
    gain = mean @ x - omega * risk - 0.001 * cp.sum(cp.pos(trade))
    return cp.Problem(cp.Maximize(gain), rows)


def test_kinks_and_removed_variables_survive_a_pickle_of_plain_arrays():
    omega = cp.Parameter(nonneg=True)
    problem = rebalance(omega)
    pickled = pickle.dumps(frontier(problem, omega))
    assert pickled.count(b"cvxpy") == 1  # the name of the class itself
    path = pickle.loads(pickled)
    for omega.value in (0.02, 0.3, 5.0):
        assert path.value(omega.value) == pytest.approx(clarabel(problem), abs=1e-8)
        for variable in problem.variables():
            np.testing.assert_allclose(
                path.weights(omega.value, variable), variable.value, atol=1e-4
            )


@pytest.mark.parametrize(
    ("term", "message"),
    [(cp.norm, "has 2 risks"), (lambda x: cp.sum(cp.abs(x) ** 1.5), "has a 3/2 power")],
)
def test_what_a_frontier_does_not_cover_is_named(term, message):
    x, omega = cp.Variable(3), cp.Parameter(nonneg=True)
    with pytest.raises(cp.SolverError, match=message):
        frontier(cp.Problem(cp.Minimize(omega * cp.norm(x - 1) + term(x))), omega)


def three_assets():
    x = cp.Variable(3, nonneg=True)
    return x, np.array([10.0, 7, 3]) @ x, np.diag([20.0, 10, 2]) @ x, cp.Parameter(nonneg=True)


# Of w, the risk's rows r and a spare variable g: the penalty, and the limits.
COVERED = {
    "limit above a low cap": lambda w, r, g: (0, [cp.norm(r) <= w + 2, cp.norm(r) <= 2.5]),
    "limit under a high cap": lambda w, r, g: (0, [cp.norm(r) <= 2 * w, cp.sum_squares(r) <= 150]),
    "two bounds on an epigraph": lambda w, r, g: (0, [cp.SOC(g, r), g <= w, g <= 5]),
    "shifted epigraph": lambda w, r, g: (0.1 * g, [cp.norm(r) + 0.5 <= g, g <= w]),
    "falling limit": lambda w, r, g: (0, [cp.norm(r) <= 12 - w]),
    "cone": lambda w, r, g: (0, [cp.SOC(w, r)]),
    "squared limit": lambda w, r, g: (0, [cp.sum_squares(r) <= w**2]),
    "root of a limit": lambda w, r, g: (0, [cp.norm(r) <= 3 * cp.sqrt(w)]),
    "limited square": lambda w, r, g: (0.01 * cp.sum_squares(r), [cp.sum_squares(r) <= 9 * w]),
    "square beside a norm": lambda w, r, g: (w * cp.sum_squares(r) / 50 + 0.2 * cp.norm(r), []),
    "norm beside a square": lambda w, r, g: (w * cp.norm(r) / 9 + 0.01 * cp.sum_squares(r), []),
    "two squares": lambda w, r, g: (w * cp.sum_squares(r) / 9 + 0.2 * cp.sum_squares(r), []),
    "norm and square": lambda w, r, g: (w * (cp.norm(r) + cp.sum_squares(r)) / 99, []),
    "limit on a row": lambda w, r, g: (0.01 * cp.norm(r), [r[0] <= w]),
    "squared limit on a row": lambda w, r, g: (0.01 * cp.norm(r), [r[0] <= w**2]),
    "risk tolerance": lambda w, r, g: (cp.norm(r) / w, []),
    "product": lambda w, r, g: (w * w * cp.norm(r) / 50, []),
}
REFUSED = {
    "weight that levels off": lambda w, r, g: (cp.minimum(w, 5) * cp.norm(r), []),
    "limit that levels off": lambda w, r, g: (0, [cp.norm(r) <= cp.minimum(w, 5)]),
    "cubic": lambda w, r, g: ((w + (w - 1) * (w - 2) * (w - 4) / 9) * cp.norm(r), []),
    "slack second use": lambda w, r, g: (w * cp.norm(r), [r[0] <= 30, r[0] <= 40 - 2 * w]),
    "late second use": lambda w, r, g: (w * cp.norm(r) + cp.pos(w - 5) * r[2], []),
    "weight and limit": lambda w, r, g: (w * cp.norm(r), [cp.norm(r) <= 100 * w]),
    "two limits": lambda w, r, g: (0, [cp.norm(r) <= w, cp.norm(r) <= 3 + w / 4]),
    "inside the risk": lambda w, r, g: (cp.norm(w * r), []),
    "constant": lambda w, r, g: (w * cp.norm(r) + w, []),
    "equality": lambda w, r, g: (0, [cp.norm(r) <= g, g == w]),
    "callback": lambda w, r, g: (cp.CallbackParam(lambda: w.value) * w * cp.norm(r), []),
}


@pytest.mark.parametrize("name", COVERED)
def test_roles_that_are_read_from_the_model(name):
    x, gain, rows, w = three_assets()

    def problem(weight):
        penalty, limits = COVERED[name](weight, rows, cp.Variable())
        return cp.Problem(cp.Maximize(gain - penalty), [cp.sum(x) == 1, *limits])

    path = pickle.loads(pickle.dumps(frontier(problem(w), w)))
    for value in (0.2, 0.7, 3.0, 6.0, 9.0, 25.0):
        assert path.value(value) == pytest.approx(clarabel(problem(cp.Constant(value))), abs=1e-6)


@pytest.mark.parametrize("name", REFUSED)
def test_any_other_role_is_refused(name):
    x, gain, rows, w = three_assets()
    penalty, limits = REFUSED[name](w, rows, cp.Variable())
    with pytest.raises(cp.SolverError, match="appear nowhere else"):
        frontier(cp.Problem(cp.Maximize(gain - penalty), [cp.sum(x) == 1, *limits]), w)


def test_values_at_which_the_role_no_longer_holds():
    (x, gain, rows, _), g, w = three_assets(), cp.Variable(), cp.Parameter()
    budget, risk = cp.sum(x) == 1, cp.norm(rows)
    # Below 0.5 nothing holds g down, although the total weight is still positive.
    path = frontier(cp.Problem(cp.Maximize(gain - (w - 0.5) * g - risk), [budget, risk <= g]), w)
    assert path.value(0.5) == pytest.approx(
        clarabel(cp.Problem(cp.Maximize(gain - risk), [budget]))
    )
    with pytest.raises(ValueError, match="nonnegative"):
        path.value(0.2)
    with pytest.raises(ValueError, match="nonnegative"):
        frontier(cp.Problem(cp.Maximize(gain), [budget, risk <= cp.sqrt(w**2)]), w).value(-5)


def test_breakpoints_are_in_the_parameters_own_units():
    x, gain, rows, w = three_assets()
    plain, inverse = (
        frontier(cp.Problem(cp.Maximize(gain - penalty), [cp.sum(x) == 1]), w).breakpoints
        for penalty in (w * cp.norm(rows), cp.norm(rows) / w)
    )
    assert len(plain) == 2 and inverse == pytest.approx(1 / plain[::-1])


# A weight's frontier and a limit's, each with the answers that the release gave, compressed.
RELEASED = """
eNrtVgtMU1cYvkALOud0wlBEnMMtVMyYmdZVYJ6rOI5YhWE2sywz0JZbbxVuu/bCLG48wng0uS6LHAHHeGxm42E0sMEWE7VM2AyL
bIjIyHQ+cEud4oKJEzMZ7D5OO+0oZYYsWcKfm/7n9p7//7/z3f+c++XJ9q8JJETbjhQKboEua7fJmmKizBZTlMZkiNKbjQxroMyI
mxHvHJaiZfnoHaTgZlioHRkUw1qQEAwJbJCc3d3bdKhIxQUzmRkma1SKzmimojIy01mDxmzWWBH3aIqZ0hkZC2vO1LF8Qk4uzkRc
AJMmTSlFaqIQxfloUTHaihRqH7WsENGzOHkaazVRQoivXoVsJdJTP84nFiUmJm4a4038URMs0trilhCq/EBVfgEYeUHwB0Gtw1rt
sP4GVPUF0fUF/m2In0Y/Qs8WqtFz7q81n4/e2Ts666XYMrAnJCZcs+gw6F8X1rsurMW++Zyyv3z5FbsQDcnHrI5qq6MGgivLy/uV
55JYpHBxAMngkpAb6XF1nosQMKiC3ZkDJPa6gfmH74OXtztA7bPbiowb5nqBGKOcwweUASf7+N4+EJqc2tPQiSEuuV0RFH+XgqCz
oSc1OfRnESJGBslnbl+sPJtt8lxkLmZRpnqQxexqYTDTC8RNXQFNK5kycI/I+qZrvTP6iH1YB+7oQJ87i31Adwfo7ooQMTJIKvLE
1U3AImavtt9WxV8gpjmQvxxAF5Gljch6wgtEJ3tBYthBgL1d8u0YYsyy/ipbfzUE7c0xgc0xQSJEjAySKxob61vLXvYOUfKXwYP3
YZOE6MkkiAnSPNdmFCFiZJBczeNO6qj1XES5UrB28Lzor7ognhYt1AvEuzk7j7GluwH2dieI6EtJe8uZfZjF+Bphg45CsI8p35t0
aY0IESOD5NqOwcSOQfUEPOBerMU7+lPci9dP5QyeygnyAvGE6W3Z1uES0HnSErZ1dSlQ3Gt+8l5zjf1CXXHyMeVR9148qjyWXFx3
WYSIkUFy2/XGQ7Pnn/FcpPKAYJ1AdAd+de3NHXrBFk8Ji6+I//k8yCJGBsk3VxBEwpkL3rrpmlsPYssLn5JeTL82Ti9iZJC08v/s
SunyXOR9zOKHbiyKJOqf8gJxpOFWzxZtKsDexSLRKN27sZiq3dJzq2FEhIiRwdwhYlKHzhAYn4WlU8KilXBnkeL8tcZMJs2C/pnb
T8q9YKKc3qKGct29EFWEOH+jXm+hWASB9GYJTm6hGAuFoB1Txc3M0pgNGm06ZeElglo+fqkgztdw38ebXjDep9u1BB/sfe9bgpDG
Vows3Kw0Sm9gDKyBVxO8DOFkuygT64GX416ScvK3DGksjdQBnMxsTKf+Nb1LyEnRC8Z7KWqfYh59hsbA8LRlarcLjRjysWrgyrcn
Ifm4OGiHwGEbXPsHcw22LV28bIwNS6WEeeCz1BfjRzY38V/342Oakb6b/LwNu3M+Io9Ij3tb6zcOLArlB2cDv7zuVwjBeVXu4Vcb
oyEYeNd6WFkZAcHVlrb60ugdEPwyAI19kXyKwe59N86l7eFft4L2kxQf7T++0PN+WE/Lr2n5NS2/puXXtPyall//e/lFf/Lf6i76
c5fgoltcUotu9SywvCkd+itBPNHt2xH99UNmOK2eQXd5XtEHYtccBQ/Dw9/2p3BUja0UZZXatxjR553aaGzIqUECohOHX1PG8iKp
LpJ8+vc3ILnQ8F5FScQFSfx0vF6VUFk0B4Kei/m5q36cx8uE7Pk3R5tZ6fGA/LlYw6JeXjGdWLV/4eB+SPpujJ6na6qHpCxEWEIV
JOXfHY/8QjgcA+nCLevCf4JkhNg8frw2oqL+AvEjaAA=
"""


def test_a_released_pickle_gives_the_same_answers():
    for path, values, weights, points in pickle.loads(zlib.decompress(base64.b64decode(RELEASED))):
        np.testing.assert_allclose(path.value([0.05, 0.3, 1.0, 6.0]), values, rtol=1e-14)
        np.testing.assert_allclose(path.weights(1.0), weights, rtol=1e-14)
        np.testing.assert_allclose(path.breakpoints, points, rtol=1e-14)


def test_a_tracking_error_of_zero_is_the_benchmark():
    rng = np.random.default_rng(0)
    root, mean, benchmark = rng.normal(size=(7, 5)) / 5, rng.normal(0.05, 0.05, 5), np.full(5, 0.2)
    x, limit = cp.Variable(5), cp.Parameter()
    rows = [cp.sum(x) == 1, cp.norm(root @ (x - benchmark)) <= limit]
    path = frontier(cp.Problem(cp.Maximize(mean @ x), rows), limit)
    assert path.value(0) == pytest.approx(mean @ benchmark)
    np.testing.assert_allclose(path.weights(0), benchmark)
    assert path.value(-1e-9) == -np.inf
