"""The perspective relaxation: d x^2 becomes d x^2 / z where a binary z turns x on.

`structure` finds the on-off variables, `diagonal` finds d, and `form` makes the model separable.
At a node, `multipliers` prices the binaries, `envelope` turns each price into a convex cost for one
column, and `active_set` minimises. `lagrangian` makes a bound of the result, which holds however
inexact that is, and `risk_cells` carries it over to a norm. `dual_search` repeats these steps.
"""
