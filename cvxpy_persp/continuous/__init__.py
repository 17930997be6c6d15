"""The searches for t, for multipliers, and for the whole path."""
