"""A sparse LDL factorisation of quasi-definite matrices, whose dense tail goes to BLAS."""
