"""From a model to its result: the route, and the warm state."""
