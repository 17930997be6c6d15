"""One rule a file. Its `apply` changes a Workspace, and says whether it did.

The workspace's own operations push the records that undo them. A rule that edits lines in another
way pushes a `postsolve.Record` of its own. `presolver.py` lists the rules in their order.
"""
