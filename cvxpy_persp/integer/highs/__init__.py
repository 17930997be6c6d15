"""Integer models with no nonlinear term, on HiGHS."""
