"""Several risks, or a limit that depends on x, as one QP on the simplex engine.

With s_k = |L_k x + l_k| and its head h_k, a node minimises over its polyhedron

    c'x + sum_k  w_k (s_k^2 + rho_k h_k^2) / 2 - lambda_k h_k

Whatever w > 0 and lambda are, the solution gives multipliers u_k = w_k (L_k x + l_k) for the risk
and mu_k = lambda_k - w_k rho_k h_k for the head, and so a valid bound. Newton's method on the face
moves w and lambda until that bound is tight. The term in rho keeps the QP bounded and its solution
continuous in lambda, and vanishes from the bound.
"""
