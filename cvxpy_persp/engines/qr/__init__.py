"""A dense active-set method on orthogonal factors, for models that defeat the other engines.

It never forms L'L, so it loses digits with the condition number and not with its square. Each
step factorises its face afresh, which is slow, and leaves nothing to drift.
"""
