"""Outer approximation: an LP whose cuts are separated, and aged out, inside the node loop.

`structure` and `own_variance` find what can be strengthened, and `formulation` writes the LP.
`pool`, `basis`, `lp` and `dual_simplex` solve it. `separators` lists the kinds of cut, one a file.
"""
