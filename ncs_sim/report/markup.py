"""Tables as Markdown and LaTeX. Every cell is escaped, since it may hold a user's name."""

import re
import unicodedata
from collections.abc import Sequence

from ncs_sim.report.tables import Table

_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]|~$#!]")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "µ": r"$\mu$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "→": r"$\to$",
    "↳": r"$\hookrightarrow$",
    "–": "--",
    "…": r"\dots{}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _markdown(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", _one_line(text)).translate(_ENTITIES)


def _latex_letter(letter: str) -> str:
    """pdfLaTeX has Greek letters only as mathematics."""
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL":
            return "o" if name == "omicron" else f"$\\{name}$"
        if name in _CAPITALS.split():
            return f"$\\{name.title()}$"
    return _LATEX.get(letter, letter)


def _latex(text: str) -> str:
    return "".join(map(_latex_letter, _one_line(text)))


def as_markdown(tables: Sequence[Table]) -> str:
    blocks = []
    for table in tables:
        rule = ["--:" if side == "right" else "---" for side in table.alignments]
        head, *body = ([_markdown(cell) for cell in row] for row in (table.columns, *table.rows))
        lines = [f"| {' | '.join(cells)} |" for cells in (head, rule, *body)]
        blocks += [f"**{_markdown(table.title)}**", "\n".join(lines), *map(_markdown, table.notes)]
    return "\n\n".join(blocks) + "\n"


def as_latex(tables: Sequence[Table]) -> str:
    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        head, *body = (
            " & ".join(map(_latex, row)) + r" \\" for row in (table.columns, *table.rows)
        )
        lines += [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(' '.join([table.title + '.', *table.notes]))}}}",
            rf"\begin{{tabular}}{{{''.join(side[0] for side in table.alignments)}}}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
