"""A whole saved run, with names that could be taken for markup, formulas or paths."""

import csv
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from report.runs import HOSTILE, loop, run

from ncs_sim import ScenarioError
from ncs_sim.storage.run import read_result

FIGURES = ["overview", "states", "inputs", "intervals", "load", "timeline", "topology"]
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    result = run(
        *(loop(name, compute_time=1e-3, task={"processor": "$<i>{$"}) for name in HOSTILE),
        processors=[{"name": "$<i>{$"}],
        network={"kind": "switched", "bit_rate": 1e6},
        description="</p><script>alert(2)</script>",
        seed=41,
    )
    return result.save(tmp_path_factory.mktemp("hostile") / "out", figures="SVG")


def test_names_never_become_paths(folder):
    assert os.listdir(folder.parent) == ["out"]
    assert set(os.listdir(folder)) == {
        *("manifest.json", "summary.json", "scenario.toml", "report.html", "record.npz"),
        "explore.html",
        *("samples.csv", "packets.csv", "trajectories.csv"),
        *(f"{name}.svg" for name in FIGURES),
    }
    assert list(read_result(folder).loops) == HOSTILE


def test_names_stay_text_in_figures(folder):
    ElementTree.parse(folder / "states.svg")
    drawing = (folder / "states.svg").read_text()
    assert "<script" not in drawing
    # Plain text is set in the upright font, dollar signs and all.
    assert "DejaVuSans-Oblique" not in drawing
    assert "&lt;script&gt;" in drawing
    assert "_b -->" in drawing


@pytest.mark.parametrize("name", ["samples", "packets", "trajectories"])
def test_names_stay_text_in_a_spreadsheet(folder, name):
    with (folder / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert "'=1+1" in cells
    assert not any(cell.startswith("=") for cell in cells)


def check(page):
    assert not {"script", "i"} & set(page.tags)
    assert [each for each in page.addresses if not each.startswith("data:")] == ["explore.html"]
    assert page.tags.count("img") == len(FIGURES)
    for text in ("<script>alert(1)</script>", "</p><script>", "=1+1", "$x_{", "seed 41"):
        assert text in page.text


def test_the_report_stands_alone_and_holds_its_scenario(folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    check(page)
    assert (folder / "scenario.toml").read_text(encoding="utf-8") in page.text
    assert "script" not in Page(read_result(folder)._repr_html_()).tags


def test_the_report_opens_in_chromium(folder, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [browser, *FLAGS, f"--user-data-dir={tmp_path}", *["--no-sandbox"] * as_root]
    command += ["--enable-logging=stderr", "--dump-dom", (folder / "report.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    check(Page(done.stdout))
    assert "CONSOLE" not in done.stderr  # a request that the page's policy blocked is logged there


def test_figures_for_a_paper_embed_their_fonts(tmp_path):
    result = run(traffic=[{"kind": "poisson", "rate": 50, "bytes": 1}])
    pdf = (result.save(tmp_path, figures="pdf") / "load.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/FontFile2" in pdf
    result.save(tmp_path)
    assert (tmp_path / "load.png").read_bytes().startswith(b"\x89PNG")
    assert not list(tmp_path.glob("*.pdf"))
    with pytest.raises(ScenarioError, match="'jpg' is no figure format"):
        result.save(tmp_path, figures="jpg")
