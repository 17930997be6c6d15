"""The one test of an answer. `optimality` is the test itself, and `verdict` is how it is called.

The other modules only propose better points and multipliers, which must pass it in turn.
"""
