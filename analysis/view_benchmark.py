"""How many frames a second the live view shows, counted in headless Chromium as they are decoded.

The view holds itself to 8 a second. The server and the browser share this machine.
"""

import re
import time
from pathlib import Path

import pandas as pd
from browser import PLAY, browsing, find_chromium, press, serving
from common import Study

CASES = [
    ("attack-probability", "--size", "900", "--set", "defended=0.77", "--until", "100"),
    ("search-image",),
    ("age-structure",),
    ("community",),
    ("mimicry-range",),
    ("docs/examples/grazers.py",),
]
COUNT_FRAMES = """() => {
    window.frames_seen = 0
    document.querySelector(".abm-picture img").addEventListener("load", () => window.frames_seen++)
}"""


def measure(arguments: tuple[str, ...], seconds: float, log: Path) -> dict[str, object]:
    with serving(*arguments, "--seed", "1", log=log) as address, browsing(address) as (page, _):
        summary = page.locator("#abm-summary")
        summary.wait_for()
        page.evaluate(COUNT_FRAMES)
        press(page, PLAY)
        page.wait_for_function("window.frames_seen >= 3")
        first, start = page.evaluate("window.frames_seen"), time.perf_counter()
        page.wait_for_timeout(1000 * seconds)
        frames = page.evaluate("window.frames_seen") - first
        elapsed = time.perf_counter() - start
        counts = re.findall(r"\d[\d,]*", summary.inner_text().partition(": ")[2])
    return {
        "experiment": " ".join(arguments),
        "individuals": sum(int(count.replace(",", "")) for count in counts),
        "frames a second": frames / elapsed,
    }


def main() -> None:
    study = Study(__doc__)
    rows = []
    if find_chromium():
        seconds, log = study.pick(10, 2), study.out / "server.log"
        rows = [measure(case, seconds, log) for case in study.pick(CASES, CASES[:1])]
    else:
        print("Skipped: this needs Playwright, and Chromium on the PATH.")
    study.table("frames", pd.DataFrame(rows), "The live view", digits=2)


if __name__ == "__main__":
    main()
