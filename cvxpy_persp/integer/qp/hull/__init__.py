"""Maximises the Lagrangian bound by Newton's method. Its best value is each block's convex hull.

The bound has a kink wherever two pieces of a block tie. `response` rounds the kinks off over a
width, the smoothing, that follows the accuracy which a node needs. `newton` finds a step,
`line_search` its length, and `node_loop` repeats them from the parent's multipliers.
"""
