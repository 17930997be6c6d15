"""The integers that kernels use for a variable's status and for an outcome."""

# A basic variable follows from the rows. A superbasic one moves freely on the current face. The
# rest are nonbasic: held at a bound, or parked between their bounds.
LOWER, UPPER, BASIC, SUPER, PARKED = range(5)

OPTIMAL, INFEASIBLE, UNBOUNDED, CUT_OFF, PAUSED, NO_ROOM, TROUBLE = range(7)
