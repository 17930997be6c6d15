"""The derivative of a program's solution in its inputs, whichever engine found that solution.

The optimality conditions on the solution's face are F(w, inputs) = 0, for w = (x, y). With K their
Jacobian in w, which is symmetric,

    K dw = -dF,    and a loss with the gradient g in x has the gradient  -dF' inv(K) g.
"""
