"""Ties the figures that the manual prints to values that a test has computed."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
NUMBER = r"[-−]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"


def agrees(text, value, rel=0.0):
    """Whether `value` rounds to the printed `text`, or lies within `rel` of it."""
    text = text.replace(",", "").replace("−", "-")
    digits, _, exponent = text.partition("e")
    last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return abs(float(text) - value) <= max(0.5001 * last_place, rel * abs(value))


def printed(page, phrase, *values, rel=0.0):
    """Assert that the page has `phrase`, with a number for each {} that agrees with its value.

    As in printed("paper.md", "takes {} samples", 60). Line breaks and bold type do not matter.
    """
    path = ROOT / page if page == "README.md" else ROOT / "docs" / page
    text = " ".join(path.read_text("utf-8").replace("**", "").split())
    pattern = f"({NUMBER})".join(map(re.escape, phrase.split("{}")))
    found = [match.groups() for match in re.finditer(pattern, text)]
    assert found, f"{page} does not say {phrase!r}"
    for numbers in found:
        pairs = zip(numbers, values, strict=True)
        assert all(agrees(text, value, rel) for text, value in pairs), (
            page,
            phrase,
            numbers,
            values,
        )
