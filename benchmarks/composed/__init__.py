"""Random models whose rules, risks, costs and spellings are drawn independently.

A `Model` is drawn at unit scale and with no big M, by `portfolios` or `dynamics`. The `oracle`
answers it once. The `writer` then turns it into several CVXPY problems, each under other
`changes` that leave the answer known.
"""
