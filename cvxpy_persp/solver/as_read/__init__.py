"""A program as it was read, straight on the interior engine, with no presolve and no Python.

Its numbers are polynomials in the Parameters' values (`symbolic`), and so are those of its cone
form (`lowering`). So a `plan` takes new values to a checked answer in one kernel, and its last
factor gives the `sensitivity` of that answer to each value.
"""
