"""The perspective relaxation: d x^2 becomes d x^2 / z where a binary z turns x on.

`form` puts a model in separable form. At a node, `multipliers` prices the binaries, `envelope`
turns each price into a convex cost for one column, and `active_set` minimises. `lagrangian` makes a
bound of the result that holds however inexact it is, and `risk_cells` carries that over to a norm.
"""
