"""The searches for t, which turn a family of QPs into the optimum of the model."""
