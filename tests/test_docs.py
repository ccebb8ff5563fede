"""The manual runs, prints what it says it prints, links to what exists, and names every key."""

import doctest
import io
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from manual import NUMBER, ROOT, agrees
from typer.testing import CliRunner

import ncs_sim
from ncs_sim.cli.main import app
from ncs_sim.core.settings import Settings

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# A block of text right after a block of code is what that code prints.
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.S)
RUNNABLE = [
    page for page in PAGES if re.search(r"^```(toml|sh|python)", page.read_text("utf-8"), re.M)
]
# Another processor can solve for a slightly different certificate.
BETWEEN_MACHINES = 0.03


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("ncs-sim ") and not line.endswith("# takes minutes"):
            words = shlex.split(line, comments=True)[1:]
            words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
            outcome = CliRunner().invoke(app, words, catch_exceptions=False)
            assert outcome.exit_code == line.endswith("# exits 1"), (line, outcome.stderr)
            print(outcome.stdout)
            if target:
                Path(target).write_text(outcome.stdout, encoding="utf-8")


def load_toml(code):
    named = re.match(r"# (\S+\.toml)\n", code)
    path = Path(named[1] if named else "block.toml")
    path.write_text(code, encoding="utf-8")
    if "duration" in tomllib.loads(code):
        assert ncs_sim.load(path).duration > 0


def shows(output, line):
    """Whether the output has this line, whatever its spacing, with figures that agree."""
    line = " ".join(line.split())
    pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
    for match in re.finditer(f"(?=(?<![\\d.]){pattern})", " ".join(output.split())):
        values = (float(text.replace(",", "").replace("−", "-")) for text in match.groups())
        pairs = zip(re.findall(NUMBER, line), values, strict=True)
        if all(agrees(text, value, BETWEEN_MACHINES) for text, value in pairs):
            return True
    return False


def test_a_stale_figure_is_noticed():
    assert shows("a\n  cost   1.004 s", "cost 1.00 s")
    assert not shows("cost 1.1 s", "cost 1.00 s") and not shows("load 1.0 s", "cost 1.0 s")


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_every_example_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        with redirect_stdout(io.StringIO()) as output:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif language == "sh":
                run_commands(code)
            elif language == "toml":
                load_toml(code)
        if language in ("python", "sh") and "# takes minutes" not in code:
            lines = [line for line in shown.splitlines() if line.strip() not in ("", "...")]
            stale = [line for line in lines if not shows(output.getvalue(), line)]
            assert not stale, output.getvalue()
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_contents_list_every_page():
    listed = set(re.findall(r"\(([\w/-]+\.md)", (DOCS / "index.md").read_text("utf-8")))
    assert listed | {"index.md"} == {page.relative_to(DOCS).as_posix() for page in PAGES[1:]}


def test_the_site_builds_with_every_page_and_can_be_searched(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "arbitration" in (tmp_path / "search" / "search_index.json").read_text("utf-8")


def subclasses(cls):
    for child in cls.__subclasses__():
        if child.__module__.startswith("ncs_sim.") and "studies" not in child.__module__:
            yield child
            yield from subclasses(child)


def test_the_reference_names_every_key_and_no_other():
    assert ncs_sim.Scenario
    known = {key for cls in subclasses(Settings) for key in cls.model_fields}
    text = "".join(page.read_text("utf-8") for page in PAGES if page.name != "api.md")
    tables = re.findall(r"^\| Key.*\n((?:\|.*\n)+)", text, re.M)
    first_cells = " ".join(row.split("|")[1] for table in tables for row in table.splitlines())
    assert set(re.findall(r"`(\w+)`", first_cells)) - known == set()
    assert known - set(re.findall(r"`\[*(?:\w+\.)*(\w+)\]*(?: = [^`]*)?`", text)) == set()


def test_the_api_reference_is_made_from_todays_docstrings():
    made = runpy.run_path(str(DOCS / "make_api.py"))["page"]()
    assert made == (DOCS / "api.md").read_text("utf-8"), "run `make docs`"
    assert all(f"## {name}\n" in made for name in set(ncs_sim.__all__) - {"__version__"})


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
def test_every_public_name_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runner, finder = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), doctest.DocTestFinder()
    for name, public in runpy.run_path(str(DOCS / "make_api.py"))["documented"]().items():
        assert "Example" in public.__doc__, name
        module = import_module(public.__module__)
        for test in finder.find(public, name, module, {"ncs_sim": ncs_sim}):
            runner.run(test)
    plt.close("all")
    assert runner.failures == 0 and runner.tries > 20
