"""Pictures of individuals: an animation, a map, a screenshot of the view, and two of histories."""

import io
import shutil

from browser import PAUSE, PLAY, browsing, click_picture, find_chromium, press, serving
from common import ROOT, Study
from PIL import Image

import abm


def animation(study: Study) -> None:
    out = study.out / "agents.gif"
    out.unlink(missing_ok=True)
    # Seasons are short so that two years fit, and the image is weak so that many are keen at once.
    parameters = {"season_days": 4, "day_length": 0.07, "keen_ratio": 0.7}
    parameters |= {"defended_crowding": 0.4, "mimic_crowding": 0.3, "attack_rate": 4}
    abm.animate(
        "search-image",
        out,
        parameters=parameters,
        initial={"defended": 10, "mimic": 10},
        size=40,
        until=2,
        seed=1,
        frames=study.pick(150, 5),
        fps=8,
        width=880,
    )
    print(f"Saved {out}")
    if study.options.docs:
        shutil.copy(out, ROOT / "docs" / "figures")


def on_a_map(study: Study) -> None:
    out = study.out / "map.gif"
    out.unlink(missing_ok=True)
    settings = {"size": study.pick(50, 5), "until": study.pick(30, 1), "seed": 1}
    with Image.open(abm.animate("mimicry-range:map", out, frames=2, width=1280, **settings)) as gif:
        gif.seek(1)
        for folder in [study.out, *[ROOT / "docs" / "figures"] * study.options.docs]:
            gif.convert("RGB").quantize(256).save(folder / "view-map.png", optimize=True)


def screenshot(study: Study) -> None:
    log = study.out / "server.log"
    with serving("community", "--seed", "1", "--until", "6", log=log) as address:  # noqa: SIM117
        with browsing(address, 1500, 720) as (page, _):
            click_picture(page, 0.045, 0.9)
            page.locator(".abm-speed [role=slider]").press("End")
            press(page, PLAY)
            page.locator("#abm-summary", has_text="2.").wait_for()
            press(page, PAUSE)
            page.wait_for_timeout(3000)
            image = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    image = image.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    for folder in [study.out, *[ROOT / "docs" / "figures"] * study.options.docs]:
        image.save(folder / "view.png", optimize=True)


def main() -> None:
    study = Study(__doc__)
    animation(study)
    on_a_map(study)
    season = abm.history("search-image:fig3a", size=25, seed=1)
    study.figure("lives", abm.plots.lives(season), docs=True)
    prey = abm.history("age-structure", size=20, until=3, seed=1)
    study.figure("lexis", abm.plots.lexis(prey, individuals=200), docs=True)
    if find_chromium() and not study.quick:
        screenshot(study)


if __name__ == "__main__":
    main()
