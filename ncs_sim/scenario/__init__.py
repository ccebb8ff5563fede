"""Scenarios and their loops, from Python objects or TOML."""
