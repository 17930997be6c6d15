"""A primal-dual interior-point method, on a factorisation that sends dense parts to BLAS."""
