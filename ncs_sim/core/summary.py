"""The type of what is printed and stored as JSON."""

from typing import Any

Summary = dict[str, Any]
"""A summary, or one of its entries. Its fields are public, and so are defined in the manual."""
