"""Programs with far more scenarios than variables: CVaR, deviations, hinge and Huber losses.

At the optimum nearly every scenario is plainly on one side of its kink. Those are summed, a band
near the kink is kept, and the sides are checked afterwards: Portnoy and Koenker's method.
"""
