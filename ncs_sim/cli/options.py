"""The arguments that commands share, and how their text becomes values."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ncs_sim.core.errors import ScenarioError, shown

_EXAMPLES = {"--set": "loops.arm.count=40", "--range": "etc-relative.sigma=0.01..0.3"}

File = Annotated[
    str, typer.Argument(metavar="FILE", help="A scenario file, or the name of a shipped example.")
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in loops.arm.count=40."),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Write tables, figures and report.html there."),
]
Figures = Annotated[
    str, typer.Option(metavar="FORMAT", help="The figures under --out: png, pdf, svg or none.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of tables.")]
Details = Annotated[bool, typer.Option("--details", help="Print the detailed tables too.")]
AllowFmu = Annotated[
    bool, typer.Option("--allow-fmu", help="Let the scenario load an FMU, which is a program.")
]
Triggers = Annotated[
    str, typer.Option(metavar="KIND,KIND...", help="As in periodic,stc-fir,etc-relative.")
]
Seeds = Annotated[int, typer.Option(metavar="N", min=1, help="How many seeds to run.")]
Jobs = Annotated[int, typer.Option(metavar="N", help="How many processes; -1 takes every core.")]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def _pairs(entries: list[str] | None, flag: str = "--set") -> dict[str, str]:
    pairs = {}
    for entry in entries or ():
        key, sign, value = (part.strip() for part in entry.partition("="))
        if not (key and sign and value):
            raise ScenarioError(
                f"{shown(entry)} is not KEY=VALUE; write it like {_EXAMPLES[flag]}", flag
            )
        pairs[key] = value
    return pairs


def settings(entries: list[str] | None) -> dict[str, Any]:
    from ncs_sim.scenario.editing import parse_value

    return {key: parse_value(text) for key, text in _pairs(entries).items()}


def grid(entries: list[str] | None) -> dict[str, list[object]]:
    from ncs_sim.scenario.editing import parse_value

    pairs = _pairs(entries)
    if not pairs:
        raise ScenarioError("there is nothing to sweep; add --set KEY=V1,V2", "--set")
    if len(pairs) < len(entries or ()):
        raise ScenarioError("a key is given twice; list its values once, as KEY=V1,V2", "--set")
    return {key: [parse_value(part) for part in split(text, key)] for key, text in pairs.items()}


def triggers(text: str) -> list[object]:
    from ncs_sim.scenario.editing import parse_value

    return [parse_value(part) for part in split(text, "--triggers")]


def ranges(entries: list[str] | None) -> dict[str, Any]:
    from ncs_sim.scenario.editing import parse_value

    found: dict[str, Any] = {}
    for key, text in _pairs(entries, "--range").items():
        is_list = ".." not in text and text != "auto"
        found[key] = [parse_value(part) for part in split(text, key)] if is_list else text
    return found


def figures(text: str) -> str | None:
    from ncs_sim.report.export import figure_format

    return figure_format(text, "--figures")


def split(text: str, key: str) -> list[str]:
    """Split at the commas that are outside all brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for sign in text:
        if quote:
            quote = "" if sign == quote else quote
        elif sign in "\"'":
            quote = sign
        elif sign == "," and not depth:
            parts.append("")
            continue
        else:
            depth += (sign in "([{") - (sign in ")]}")
        parts[-1] += sign
    if not all(part.strip() for part in parts):
        raise ScenarioError(f"{shown(text)} has an empty entry; remove the spare comma", key)
    return [part.strip() for part in parts]
