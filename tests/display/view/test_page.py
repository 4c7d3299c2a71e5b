"""The live view, driven in headless Chromium. Every wait is for something that the page shows."""

import os
import re
import socket
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest

import abm
from abm.display import view as launcher
from analysis.browser import (
    PATIENCE,
    PAUSE,
    PLAY,
    browsing,
    choose,
    click_picture,
    find_chromium,
    press,
    serving,
)
from tests.engines.local.worlds import island

START = "0.00 years · start: model species 52, mimic 26, predator 2"


def needs_browser():
    if not find_chromium():
        reason = "the live view's test needs Playwright, and Chromium on the PATH"
        (pytest.fail if os.environ.get("ABM_REQUIRE_BROWSER") == "1" else pytest.skip)(reason)


def type_in(page, name, text):
    box = page.locator(f'input[id="{name}"]')
    box.fill(text)
    box.press("Enter")
    return box


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until_closed(port):
    deadline = time.monotonic() + PATIENCE
    while is_listening(port):
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.fixture
def cell_outputs(monkeypatch):
    """What `abm.view` shows, as if it were called in a notebook."""
    shown = []
    monkeypatch.setattr(launcher, "_in_notebook", lambda: True)
    monkeypatch.setattr("IPython.display.display", shown.append)
    yield shown
    while launcher._kept:
        launcher._stop(launcher._kept.popitem()[1])


@pytest.fixture
def jupyter(tmp_path):
    """Serves `tmp_path` under Jupyter's usual name. To a browser the view is then another site."""
    files = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://localhost:{server.server_port}"
        server.shutdown()


def test_a_spatial_model_plays_below_a_notebooks_cell(cell_outputs, jupyter, tmp_path):
    needs_browser()
    from playwright.sync_api import expect

    land, hare = island(), abm.Species("hare", traits={"fat": abm.Trait(0, 3, step=1, start=3)})
    walk = abm.Flow("walk", [hare.at_rate(5).disperses().sets(fat=abm.maximum(hare.fat - 1, 0))])
    start = {"hare": abm.where(land["soil"] < 2, 1, 0)}
    model = abm.Model("hares", species=[hare], schedule=walk, space=land, initial=start, until=1)
    abm.view(model, size=30, seed=1, port=0)
    (frame,) = cell_outputs
    (tmp_path / "index.html").write_text(frame._repr_html_())
    with browsing(jupyter) as (notebook, asked):
        page = notebook.frame_locator("iframe")
        summary, life = page.locator("#abm-summary"), page.locator("#abm-life")
        expect(summary).to_have_text("time 0.00 · start: hare 30")
        first = page.locator(".abm-picture img").get_attribute("src")
        click_picture(page, 0.204, 0.33)
        expect(life).to_contain_text("alive · in (1, 0) · fat 3")
        page.locator(".abm-speed [role=slider]").press("End")
        press(page, PLAY)
        expect(summary).to_have_text("time 1.00: hare 30")
        expect(life).to_contain_text("moved to (")
        assert page.locator(".abm-picture img").get_attribute("src") != first
    assert [url for url in asked if not url.startswith((frame.src, jupyter, "data:"))] == []


@pytest.mark.slow
def test_a_kernel_keeps_its_last_views_and_takes_them_with_it():
    kernels = pytest.importorskip("jupyter_client.manager")
    manager, client = kernels.start_new_kernel()
    outputs = []
    code = "import abm, abm.display.view as v\nv.MOST_KEPT = 1\n" + "abm.view(size=2)\n" * 2
    try:
        client.execute_interactive(code, output_hook=outputs.append, timeout=PATIENCE)
        frames = [out["content"].get("data", {}).get("text/html", "") for out in outputs]
        ports = [int(port) for port in re.findall(r'src="http://127.0.0.1:(\d+)"', "".join(frames))]
        assert list(map(is_listening, ports)) == [False, True]
    finally:
        client.stop_channels()
        manager.shutdown_kernel()
    wait_until_closed(ports[1])


@pytest.mark.slow
def test_a_lesson_from_start_to_extinction(tmp_path):
    needs_browser()
    from playwright.sync_api import expect

    log = tmp_path / "server.log"
    arguments = ("search-image:fig3b", "--size", "2", "--seed", "1")
    with serving(*arguments, log=log) as address, browsing(address) as (page, asked):
        summary, life = page.locator("#abm-summary"), page.locator("#abm-life")
        picture, notes = page.locator(".abm-picture img"), page.locator(".abm-picture")
        expect(summary).to_have_text(START)
        first = picture.get_attribute("src")
        page.wait_for_function("document.querySelector('.abm-picture img').naturalWidth === 1600")

        click_picture(page, 0.07, 0.87)  # among the naive predators
        expect(life).to_contain_text(re.compile(r"predator (79|80)\s*alive · naive"))
        press(page, "Step")
        expect(summary).not_to_have_text(START)
        press(page, PLAY)
        expect(life).to_contain_text(re.compile(r"ate model species \d+ and became averse"))
        page.locator(".abm-speed [role=slider]").press("End")
        expect(notes).to_contain_text("The run has ended")
        expect(notes).to_contain_text("None left of: model species, mimic")
        expect(summary).to_have_text("1.00 years · breeding: model species 0, mimic 0, predator 2")
        expect(life).to_contain_text("has eaten")
        assert picture.get_attribute("src") != first

        # A slider starts a new run, also after one has ended: with no attacks, nobody is eaten.
        press(page, PAUSE)
        expect(page.get_by_role("button", name="Step")).to_be_enabled()
        page.get_by_label("parameters.attack_rate slider").press("Home")
        expect(summary).to_have_text(START)
        expect(page.locator('input[id="parameters.attack_rate"]')).to_have_value("0")
        press(page, PLAY)
        expect(summary).to_contain_text(re.compile(r"1.00 years · breeding: model species \d{3},"))

        type_in(page, "parameters.attack_rate", "1")  # while it is playing
        expect(notes).to_contain_text("None left")
        press(page, "Reset")
        expect(summary).to_have_text(START)
        expect(life).to_contain_text("Click a mark")
        expect(notes).not_to_contain_text("None left")
        assert picture.get_attribute("src") == first

        typed = type_in(page, "parameters.keep_keen", "<b>1.5</b>")
        expect(page.locator(".abm-refusal")).to_contain_text("'<b>1.5</b>': must be a number")
        expect(typed).to_have_value("0.5")
        type_in(page, "seed", " 7 ")
        expect(page.locator(".abm-refusal")).to_be_hidden()

        choose(page, "Scenario", "threshold")
        expect(summary).to_contain_text("model species 1,573, mimic 787, predator 30")
        type_in(page, "size", "200")
        expect(notes).to_contain_text("the marks are a sample, 1 in 5 of model species")
        press(page, "Step")
        expect(summary).not_to_contain_text("start")
        press(page, "Reset")  # keeps the settings
        expect(summary).to_contain_text("start: model species 10,489")
        choose(page, "Model", "attack-probability")
        expect(summary).to_have_text(
            "time 0.00 · start: model species 200, mimic 600, predator 1,000"
        )
        page.locator(".abm-speed [role=slider]").press("Home")
        press(page, PLAY)
        expect(summary).not_to_contain_text("start")
        press(page, PAUSE)
        expect(page.get_by_role("button", name="Step")).to_be_enabled()

    assert urlsplit(address).hostname == "127.0.0.1"
    assert [url for url in asked if not url.startswith((address, "data:"))] == []
    assert "Traceback" not in log.read_text()
    wait_until_closed(urlsplit(address).port)  # the command was killed; its server must follow


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(launcher, "EXTRA", ("a_package_that_is_not_installed",))
    with pytest.raises(abm.InputError, match=r"pip install .*\[view\]"):
        abm.view(browser=False)


def test_a_busy_port_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with pytest.raises(abm.InputError, match=f"port = {port}: .*Choose another port"):
            abm.view(port=port, browser=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"port": 70000}, "from 0 to 65,535"),
        ({"size": 1e6, "port": 0}, "at most 300,000 can be watched"),
        ({"scenario": "fig3", "port": 0}, "Did you mean"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_served(settings, message):
    with pytest.raises(abm.InputError, match=message):
        abm.view(browser=False, **settings)
