"""The docs run, link to what exists, and name every key."""

import re
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import ncs_sim
from ncs_sim.cli.main import app
from ncs_sim.core.examples import example_paths
from ncs_sim.core.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
RUNNABLE = [
    page for page in PAGES if re.search(r"^```(toml|sh|python)", page.read_text("utf-8"), re.M)
]


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("ncs-sim "):
            words = shlex.split(line, comments=True)[1:]
            words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
            outcome = CliRunner().invoke(app, words, catch_exceptions=False)
            assert outcome.exit_code == line.endswith("# exits 1"), (line, outcome.stderr)
            if target:
                Path(target).write_text(outcome.stdout, encoding="utf-8")


def load_toml(code):
    named = re.match(r"# (\S+\.toml)\n", code)
    path = Path(named[1] if named else "block.toml")
    path.write_text(code, encoding="utf-8")
    if "duration" in tomllib.loads(code):
        assert ncs_sim.load(path).duration > 0


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            run_commands(code)
        elif language == "toml":
            load_toml(code)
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


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/(\w+\.md)", PAGES[0].read_text("utf-8")))
    assert listed == {page.name for page in PAGES[1:]}


def subclasses(cls):
    for child in cls.__subclasses__():
        if child.__module__.startswith("ncs_sim.") and "studies" not in child.__module__:
            yield child
            yield from subclasses(child)


def page_of(cls):
    module = cls.__module__
    for parts, page in (
        (("certificates", "dynamic_stc"), "certificates"),
        (("triggers",), "triggers"),
        (("network.traffic", "network.files"), "traffic"),
        (("network",), "networks"),
    ):
        if any(part in module for part in parts):
            return page
    return "scenarios"


def test_the_reference_names_every_key_and_no_other():
    assert ncs_sim.Scenario
    keys = {}
    for cls in subclasses(Settings):
        keys.setdefault(page_of(cls), set()).update(cls.model_fields)
    assert len(keys) == 5
    for page, known in keys.items():
        text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
        assert known - {"kind"} - set(re.findall(r"`(\w+)`", text)) == set(), page
        for table in re.findall(r"^\| Key.*\n((?:\|.*\n)+)", text, re.M):
            first_cells = " ".join(row.split("|")[1] for row in table.splitlines())
            assert set(re.findall(r"`(\w+)`", first_cells)) - known == set(), page


def test_the_api_page_names_every_public_name():
    text = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in set(ncs_sim.__all__) - {"__version__"}:
        assert getattr(ncs_sim, name).__doc__
        assert f"`{name}" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", example_paths())
def test_every_shipped_scenario_runs(name):
    for loop in ncs_sim.simulate(name).summary()["loops"]:
        assert loop["status"] == "ok" or loop["name"] == "servo-6ms"
        assert loop["guarantee"]["status"] in ("certified", "none")
