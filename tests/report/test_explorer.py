"""explore.html in a real browser, used with the mouse."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from report.runs import HOSTILE, loop, run

from ncs_sim.report.run import explorer

NAMES = ['</script><img src=x onerror="alert(1)">', '<a href="x">%{y}</a>', *HOSTILE[1:4]]
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's page offline, and fails on any error, dialog or request."""
    page = browser.new_context(offline=True, viewport={"width": 1200, "height": 1000}).new_page()
    troubles, file = [], tmp_path / "explore.html"
    page.on("pageerror", troubles.append)
    page.on("console", lambda line: line.type == "error" and troubles.append(line.text))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda asked: asked.url != file.as_uri() and troubles.append(asked.url))

    def open_(result):
        file.write_text("".join(explorer.render_explorer(result)), encoding="utf-8")
        page.goto(file.as_uri())
        page.wait_for_selector("#plot[data-ready]", timeout=90_000)
        return page

    yield open_
    page.context.close()
    assert troubles == []


def test_zoom_the_states_and_point_at_a_packet(opened):
    # Frames of 8 bytes take 10 ms, and five samples are queued together every 250 ms.
    loops = (loop(name, period=0.25, route="sensor") for name in NAMES)
    page = opened(run(*loops, network={"kind": "fifo", "bit_rate": 6400}, duration=1))
    states = page.locator(".nsewdrag").first.bounding_box()
    x, y, width = states["x"], states["y"] + 40, states["width"]
    page.mouse.move(x + 0.2 * width, y)
    page.mouse.down()
    page.mouse.move(x + 0.4 * width, y, steps=4)
    page.mouse.up()
    expect(page.locator(".barlayer .point")).to_have_count(4 + 5, timeout=30_000)
    start, stop = page.evaluate("document.getElementById('plot').layout.xaxis.range")
    assert (start, stop) == pytest.approx((0.2, 0.4), abs=0.005)

    timeline = page.locator(".nsewdrag").last.bounding_box()
    for row in (1, 0):
        middle = (0.255 + 0.01 * row - start) / (stop - start)
        page.mouse.move(x + middle * width, timeline["y"] + (row + 0.5) / 5 * timeline["height"])
        label = page.locator(".hovertext")
        expect(label).to_contain_text(f"{NAMES[row]}/sensor", timeout=30_000)
        expect(label).to_contain_text("wait: 10 ms" if row else "wait: 0 s")
        expect(label).to_contain_text("fate: delivered")
    assert page.locator("img").count() == page.locator("#plot svg a").count() == 0
    assert set(NAMES[1:]) <= set(page.locator(".legendtext").all_text_contents())


def test_traffic_alone_and_too_much_of_it(opened, monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_PACKETS", 4000)
    traffic = [{"name": "a", "period": 1e-4, "bytes": 1}]
    page = opened(run(traffic=traffic, network={"kind": "link", "loss": 0.5}))
    assert "the first 4,000 packets" in page.inner_text("body")
    assert "of the 4000 packets in view" in page.inner_text("#crowded")
    assert "lost" in page.locator(".legendtext").all_text_contents()
