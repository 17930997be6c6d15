"""Ways to find good integer points early."""
