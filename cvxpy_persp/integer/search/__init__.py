"""The tree: its queue, bounds, propagation and branching, whatever relaxation bounds a node."""
