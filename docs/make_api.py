"""Writes api.md from the package's docstrings, as plain Markdown. `make docs` runs it."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import ncs_sim
from ncs_sim.admission.verdict import Verdict
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.studies.capacity import Capacity
from ncs_sim.studies.study import Study

HEAD = """# API reference

This page is made from the docstrings, which `help()` shows too. [Python](python.md) explains how
the parts fit together. `LoopResult`, `Verdict`, `Study` and `Capacity` are returned to you, and
never built by you.
"""
SECTION = re.compile(r"^(\w[\w ]*):\n((?:(?: +.*)?\n)+)", re.M)
# The package itself needs these members, but they are no promise to users.
INTERNAL = {"arrays", "source", "summary_only", "given", "proof"}


def documented():
    names = [name for name in ncs_sim.__all__ if not name.startswith("_")]
    public = {name: getattr(ncs_sim, name) for name in sorted(names, key=lambda n: n[0].isupper())}
    return public | {cls.__name__: cls for cls in (LoopResult, Verdict, Study, Capacity)}


def section(match):
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title.startswith("Example"):
        return f"```pycon\n{body}\n```\n\n"
    entries = [" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", body)]
    pairs = [re.fullmatch(r"(\w+)(.*?): (.*)", entry) for entry in entries]
    if title == "Returns" or not all(pairs):
        return f"**{title}:** {' '.join(entries)}\n\n"
    items = "\n".join(f"- `{pair[1]}`{pair[2]}: {pair[3]}" for pair in pairs)
    return f"**{title.replace('Args', 'Arguments')}:**\n\n{items}\n\n"


def text(thing):
    return SECTION.sub(section, inspect.getdoc(thing) + "\n").strip()


def call(name, function):
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return f"`{name}{inspect.Signature(bare)}`"


def members(name, cls):
    for key, member in vars(cls).items():
        if key.startswith(("_", "model_")) or key in INTERNAL or not member.__doc__:
            continue
        if isinstance(member, property | cached_property):
            yield f"### {name}.{key}\n\n{text(member)}"
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            method = getattr(cls, key)
            yield f"### {name}.{key}\n\n{call(key, method)}\n\n{text(method)}"


def page():
    blocks = []
    for name, thing in documented().items():
        if inspect.isclass(thing):
            blocks += [f"## {name}\n\n{text(thing)}", *members(name, thing)]
        else:
            blocks.append(f"## {name}\n\n{call(name, thing)}\n\n{text(thing)}")
    return HEAD + "\n" + "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
