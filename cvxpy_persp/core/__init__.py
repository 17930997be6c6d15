"""The Model and its terms, options, tolerances and the optimality conditions."""
