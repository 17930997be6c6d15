"""An active-set method for convex QPs over a sparse polyhedron, compiled with numba."""
