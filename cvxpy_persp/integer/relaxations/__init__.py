"""The ways to bound a node. `selection` lists them, and `protocol` says what each provides."""
