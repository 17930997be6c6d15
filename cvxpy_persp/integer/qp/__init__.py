"""One relaxation: the Lagrangian of the model, with the best piece of each block.

`lagrangian` turns any multipliers into a valid bound, and every node is closed on that alone. Two
back ends look for good multipliers: `hull` maximises the bound itself, and `simplex` solves the
continuous relaxation, whose sparse rows it suits. `intervals` carries the bound over to a norm.
"""
