import numpy as np
import pytest
from PIL import Image, ImageSequence

import abm

SMALL = {"size": 20, "until": 2, "seed": 1, "width": 320}


def test_an_animation_moves_loops_and_repeats_for_a_seed(tmp_path):
    paths = [tmp_path / "new" / "a.gif", tmp_path / "b.GIF"]
    for path in paths:
        assert abm.animate("attack-probability", path, frames=5, fps=4, **SMALL) == path
    assert paths[0].read_bytes() == paths[1].read_bytes()
    with Image.open(paths[0]) as gif:
        assert (gif.size, gif.info["loop"], gif.info["duration"]) == ((320, 180), 0, 250)
        frames = [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
    assert len({frame.tobytes() for frame in frames}) == 5


def test_a_short_run_has_no_more_frames_than_steps(tmp_path):
    with Image.open(abm.animate("broods", tmp_path / "a.gif", **SMALL)) as gif:
        assert gif.n_frames == 1 + 2 * 3  # the start, and three pulses a year


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.mp4", {}, "must end in .gif"),
        ("kept.gif", {}, "exists already"),
        ("kept.gif/a.gif", {}, "is a file"),
        ("a.gif", {"frames": 1}, "from 2 to 2,000"),
        ("a.gif", {"fps": 0}, "above 0"),
        ("a.gif", {"width": 10}, "from 320"),
        ("a.gif", {"width": 3840, "frames": 2000}, "Use 120 or fewer"),
        ("a.gif", {"size": 1e7}, "can be watched"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, name, options, message):
    (tmp_path / "kept.gif").write_text("mine")
    with pytest.raises(abm.InputError, match=message):
        abm.animate("broods", tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_run_that_fails_leaves_no_file(tmp_path):
    booming = {"parameters": {"mimic_capacity": 100, "mimic_growth": 5}, "max_population": 60}
    with pytest.raises(abm.RunError, match="cap of 60"):
        abm.animate("attack-probability", tmp_path / "a.gif", **booming, **SMALL)
    assert not list(tmp_path.iterdir())
