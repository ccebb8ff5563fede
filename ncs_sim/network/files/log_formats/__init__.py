"""The formats of CAN logs, told apart by their content.

The text formats are read here and not by python-can, which skips or misreads several of their
common forms without a word: symbolic names, relative times, and the rate switch in TRC files.
"""

import csv
import re

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.files import decode
from ncs_sim.network.files.log_formats import asc, blf, candump, tables, trc
from ncs_sim.network.files.log_formats.entries import BadLine, Entries

MOST_LINES = 10_000_000

_TEXT_FORMATS = {"TRC": trc, "ASC": asc, "candump": candump, "CSV": tables}
_WITHOUT_TIMES = re.compile(
    r"^[ \t]*+\w+[ \t]+(?:[RT]X . .[ \t]+)?[0-9A-F]{3,8}[ \t]+\[\d+\]", re.M
)


def read_entries(content: bytes) -> Entries:
    entries = Entries()
    if content.startswith(blf.SIGNATURE):
        blf.read(content, entries)
        return entries
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ")
    if text.count("\n") > MOST_LINES:
        raise ScenarioError(f"the lines are past the limit of {MOST_LINES:,}; use a shorter log")
    head = text[:100_000]
    name = next((name for name, form in _TEXT_FORMATS.items() if form.recognises(head)), None)
    if name is None:
        raise ScenarioError(
            "the frames have no times; give a candump log with times (candump -l, or -t a)"
            if _WITHOUT_TIMES.search(head)
            else "the format is unknown; give a candump log with times (candump -l), an ASC, BLF "
            "or TRC file, or the CSV file of python-can or SavvyCAN"
        )
    try:
        _TEXT_FORMATS[name].read(text, entries)
    except ScenarioError:
        raise
    except (ValueError, LookupError, ArithmeticError, csv.Error) as error:
        cause = f": {error}" if isinstance(error, BadLine) else "; correct or remove it"
        raise ScenarioError(
            f"line {entries.line_number}, {shown(entries.line)}, is no {name} frame{cause}"
        ) from None
    return entries
