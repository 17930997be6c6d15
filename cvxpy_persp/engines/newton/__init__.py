"""A semismooth Newton method on the dual, for risks with a diagonal part and few other rows.

Each risk gets a weight w = 2 gamma + (omega + its multiplier) / t, which makes it a square. Given
the multipliers of the rows and of the risks' coupling rows, every variable then has a closed form,
kinks and all. So the system has one unknown for each factor and active row, whatever n is.
"""
