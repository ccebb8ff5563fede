"""Typed equations: the parser, expression trees, and code generation."""
