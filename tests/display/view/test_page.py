"""The live view, driven in headless Chromium. Every wait is for something that the page shows."""

import os
import re
import socket
import time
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
    deadline = time.monotonic() + PATIENCE
    while is_listening(urlsplit(address).port):  # the command was killed; its server must follow
        assert time.monotonic() < deadline
        time.sleep(0.1)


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
