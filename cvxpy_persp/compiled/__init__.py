"""What every compiled kernel is built with: decorators and records."""
