"""Compiled factorisations and compressed matrices."""
