"""Outer approximation: an LP whose cuts are separated, and aged out, inside the node loop."""
