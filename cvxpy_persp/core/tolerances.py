"""The tolerances that several modules share. Those of the simplex engine apply to scaled data.

One that a single module uses stands at the top of that module.
"""

# The spacing of doubles at one.
EPSILON = 2.0**-52
# Keeps a divisor off zero.
TINY = 1e-300

# --- Simplex engine ---

# How far a variable may pass a bound. The ratio test spends this on choosing large pivots.
PRIMAL = 1e-9
# A wrong-signed reduced cost is ignored below this share of the gradient.
DUAL = 1e-10
# A violation that no pivot can repair is rounding, and not infeasibility, below this.
UNREPAIRABLE = 2e-8
# Relative to its vector, an entry this small is rounding left over from a zero.
DROP = 1e-14
# An entry of a step or of a tableau row below this share of the largest blocks nothing.
STEP_PIVOT = 1e-11
ROW_PIVOT = 1e-9
# A pivot computed by row and by column must agree this well, or the factors are renewed.
PIVOT_AGREEMENT = 1e-8
# An LU pivot is at least this share of its column's largest entry: stability against fill.
LU_THRESHOLD = 0.1
# A basis column is dependent if elimination leaves less than this share of it.
LU_SINGULAR = 1e-11
# Below this share of z'Qz, a new Cholesky pivot has lost too many digits and is measured afresh.
CANCELLATION = 1e-6
# A direction p is flat if |Lp| is below this share of what its terms would add up to.
FLAT = 1e-9
# The size of the random changes to costs and bounds that break ties.
PERTURBATION = 1e-6

# --- Search for t ---

# Default relative change in t at which a search stops, on an exact and on an iterative engine.
SEARCH = 1e-9
SEARCH_ITERATIVE = 1e-7
# Sums of doubles cancel to about this share of their terms.
ROUNDING = 1e-13
# What is left of 1 - 0.9 - 0.1 and its like, where there is nothing to compare it with.
NOUGHT = 1e-14

# --- Optimality conditions, on the user's own data ---

# The largest relative residual or gap that is reported as optimal.
OPTIMAL = 1e-7
OPTIMAL_ITERATIVE = 2e-6
# The objective's terms count for at most this many times its value. So that is the most by which
# a reported gap can pass the tolerance.
CANCELLING = 10.0
# A line that is this near to zero, beside its terms, may be meant to be zero.
ON_FACE = 1e-6
# A constant below this share of its variables' company is no conflict.
DUST = 1e-9
# A residual is summed in extended precision if it is below this share of its terms.
COMPENSATE = 1e-6
# Beyond this a point is no answer at all.
INACCURATE = 1e-3
# A negative eigenvalue of a correlation matrix is rounding below this share of its Frobenius
# norm: a few units in the last place of single precision.
SEMIDEFINITE = 1e-6

# --- Branch and bound ---

# How far from a whole number a value may be and count as whole.
INTEGRALITY = 1e-7
# A node's relaxation is solved to this relative gap, far inside any useful mip_gap.
NODE_GAP = 1e-9
