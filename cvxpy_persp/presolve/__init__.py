"""Smaller or simpler models with the same solutions, and the way back from each."""
