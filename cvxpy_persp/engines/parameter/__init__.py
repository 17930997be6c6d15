"""The QPs as a CVXPY problem with Parameters, on any solver that CVXPY has."""
