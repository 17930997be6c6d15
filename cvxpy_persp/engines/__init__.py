"""Solvers for one QP of the family, behind one protocol."""
