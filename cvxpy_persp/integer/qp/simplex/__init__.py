"""Multipliers from the simplex engine. A node is a QP with a weight for each risk.

`one_risk` finds the weight by the paper's search for t, or takes it from a chord. `several_risks`
takes Newton steps in the weights. `link` is what they share.
"""
