"""CVXPY in, CVXPY out."""
