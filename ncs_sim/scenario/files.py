"""Scenarios as TOML files, and the shipped examples."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, warn
from ncs_sim.core.examples import example_path
from ncs_sim.core.files import decode, read_bytes
from ncs_sim.core.settings import files_relative_to
from ncs_sim.scenario.editing import edited, entry_name
from ncs_sim.scenario.scenario import FORMAT, Scenario

# A comment or a string, which is kept; or a typographic sign outside of those, which is mended.
_TEXT_OR_SIGN = re.compile(
    r'''#[^\n]*|"""[\s\S]*?(?:"""|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?'''
    r"|(?P<quoted>[“„][^“”„\n]*[”“])|(?P<minus>[−–])|(?P<space>[\u00a0\u2009\u202f])"
    r"|(?P<greek>(?<![\w-])(?=[A-Za-z0-9_]*+[^\W\x00-\x7f])\w++(?= *=))"
)
_LONGEST_KEY = re.compile(r"^[^=#\n\[\]]*+=|^ *+\[[^,\n]*+", re.M)


def _mend(match: re.Match[str]) -> str:
    text = match[0]
    replacements = {"quoted": f'"{text[1:-1]}"', "minus": "-", "space": " ", "greek": f'"{text}"'}
    return replacements.get(match.lastgroup or "", text)


def _explain_syntax(error: Exception, text: str) -> ScenarioError:
    found = re.search(r"line (\d+)", str(error))
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]) if found else len(lines), len(lines))
    line = lines[number - 1].strip()[:1000]
    if "digits" in str(error):
        return ScenarioError("a number has thousands of digits; shorten it")
    if re.search(r'"[^"]*\\', line):
        remedy = "write a path with / in place of each backslash"
    elif re.search(r"[=,\[] *-?(\.\d|\d+\.(?!\d))", line):
        remedy = "give a number digits on both sides of its point, as in 0.5"
    elif re.search(r"= *-?\d+,\d", line):
        remedy = "it seems to have a decimal comma; use a decimal point"
    elif re.search(r"= *\[.*(;|\d +[-\d])", line):
        remedy = 'put a MATLAB matrix in quotes, as in "[0 1; -2 3]"'
    elif re.search(r"= *([^\W\d]|[\d.]+ *[^\W\d])", line):
        remedy = 'put text, and numbers with units, in quotes, as in "10 ms"'
    else:
        remedy = "correct it"
    cause = re.sub(r" \(at .*", "", str(error))[:200]
    return ScenarioError(f"{shown(line)} is not valid TOML ({cause}); {remedy}", f"line {number}")


def _refuse_programs(data: Mapping[str, object]) -> None:
    """A scenario file is data, and an FMU is a program."""
    for role in ("loops", "plants"):
        entries = data.get(role, [])
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            if not isinstance(entry, Mapping):
                continue
            plant = entry.get("plant") if role == "loops" else entry
            if isinstance(plant, Mapping) and "fmu" in plant:
                raise ScenarioError(
                    f"{shown(plant['fmu'])} is an FMU, which is a program that would run on this "
                    "computer; if you trust it, give the flag --allow-fmu, or in Python "
                    "load(..., allow_fmu=True)",
                    f"{role}.{entry_name(entry, role)}.{'plant.' * (role == 'loops')}fmu",
                )


def parse_toml(text: str, allow_fmu: bool = False) -> dict[str, object]:
    """A scenario's data. Unless `allow_fmu`, nothing in it can make a program run."""
    text = _TEXT_OR_SIGN.sub(_mend, text)
    # tomllib needs quadratic time and memory on a key of many parts.
    if any(key.count(".") > 200 for key in _LONGEST_KEY.findall(text)):
        raise ScenarioError("a key has more than the limit of 200 parts; shorten it")
    try:
        data = tomllib.loads(text)
    except ValueError as error:
        raise _explain_syntax(error, text) from None
    except RecursionError:
        raise ScenarioError("lists or tables are nested too deeply; flatten them") from None
    if not allow_fmu:
        _refuse_programs(data)
    return data


def load(
    file: str | os.PathLike[str],
    settings: Mapping[str, object] | None = None,
    *,
    allow_fmu: bool = False,
) -> Scenario:
    """Read a scenario from a TOML file.

    Args:
        file: Its path. Where no such file exists, the bare name of a shipped example, such as
            "contention", loads that. The files that a scenario names are relative to it.
        settings: Keys to change first, by paths such as "loops.arm.count". `*` stands for every
            loop, and None removes a key. Times are seconds, or text with a unit.
        allow_fmu: Whether a plant may be an FMU. An FMU is a program, so allow only those that
            you trust. Without one, loading a file runs no code.

    Returns:
        The scenario, checked and frozen.

    Raises:
        ScenarioError: It names the file, the key, the value and the remedy.

    Example:
        >>> import ncs_sim
        >>> scenario = ncs_sim.load("contention", {"loops.arm.count": 5, "duration": "500 ms"})
        >>> scenario.duration, scenario.loops[0].count
        (0.5, 5)
    """
    path = Path(file)
    if not os.path.isfile(path):
        path = example_path(str(file)) or path
    data = read_bytes(path, limits.SCENARIO_BYTES)
    text = decode(data)
    # Western text has single accents; other scripts in an old encoding have runs of such bytes.
    if b"\0" not in data and re.search("[\udc80-\udcff]{2}", data.decode(errors="surrogateescape")):
        warn(
            f"{file}: is not UTF-8, and was read as cp1252; if names look garbled, save it as UTF-8"
        )
    try:
        with files_relative_to(path.parent):
            keys = edited(parse_toml(text, allow_fmu=True), settings or {})
            if not allow_fmu:
                _refuse_programs(keys)
            return Scenario(**keys)
    except ScenarioError as error:
        raise error.in_file(file) from None


def as_scenario(given: Scenario | str | os.PathLike[str]) -> Scenario:
    if isinstance(given, Scenario):
        return given
    if not isinstance(given, str | os.PathLike):
        raise ScenarioError(f"{shown(given)} is no scenario; give a Scenario or a file name")
    return load(given)


def as_toml(scenario: Scenario) -> tuple[str, bool]:
    """The scenario as a file, and whether that is all of it: a Python object can only be named."""
    import tomli_w

    whole = True

    def plain(value: object) -> object:
        nonlocal whole
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Path):
            return str(value)
        if isinstance(value, str | int | float):
            return value
        whole = False
        return f"<Python object {getattr(value, '__name__', type(value).__name__)}>"

    keys = {key: plain(value) for key, value in scenario.given().items()}
    return tomli_w.dumps({"format": FORMAT, **keys}), whole
