"""What is learnt about an integer model before the search.

Without its long rows and the factors of its risks, a model falls into small `blocks`, such as one
for each name in a portfolio. `faces` lists the few segments, or `pieces`, on which a block's
optimum can lie. That finds every spelling of a rule by one mechanism. `separable` holds the result.
"""
