"""Serves `abm view` and opens it in headless Chromium, where only this computer can be reached."""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

PATIENCE = 180  # seconds for any one thing, so that a loaded machine does not fail the test
PLAY, PAUSE = "▶", "❚❚"
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


def find_chromium() -> str | None:
    """None if there is no browser, or no Playwright to drive it."""
    if not find_spec("playwright"):
        return None
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def serving(*arguments: str, log: Path) -> Iterator[str]:
    """The address of a running `abm view`, whose errors go to the file `log`."""
    command = [sys.executable, "-m", "abm", "view", *arguments, "--port", "0", "--no-browser"]
    with open(log, "w") as errors:
        server = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=errors, text=True, cwd=Path(__file__).parents[1]
        )
        try:
            found = re.search(r"http://\S+", server.stdout.readline())
            assert found, Path(log).read_text()
            yield found[0]
        finally:
            server.kill()
            server.wait()
            server.stdout.close()


@contextmanager
def browsing(address: str, width: int = 1600, height: int = 900) -> Iterator[tuple[Any, list[str]]]:
    """The page, and a list that gathers every address that it asks for."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        try:
            page = browser.new_page(viewport={"width": width, "height": height})
            page.set_default_timeout(PATIENCE * 1000)
            asked = []
            page.on("request", lambda request: asked.append(request.url[:200]))
            page.goto(address)
            yield page, asked
        finally:
            browser.close()


def press(page: Any, button: str) -> None:
    page.get_by_role("button", name=button, exact=True).click()


def choose(page: Any, label: str, option: str) -> None:
    page.locator(".v-select", has_text=label).click()
    page.get_by_role("option", name=option, exact=True).click()


def click_picture(page: Any, x: float, y: float) -> None:
    """At shares of its width and height."""
    picture = page.locator(".abm-picture img")
    box = picture.bounding_box()
    picture.click(position={"x": x * box["width"], "y": y * box["height"]})
