"""Experiment files as people save and type them."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm.experiments.settings.experiment import resolve

CLEAN = """\
model = "search-image:fig3a"  # für später
engine = "mesa"
size = 1000000
replicates = 200
seed = 7

[parameters]
keep_averse = 0.5
day_length = inf

[initial]
"predator.keen" = 0.25

[sweep]
keen_ratio = [0.1, 0.5]
"initial.mimic" = { from = 1, to = 100, steps = 3, scale = "log" }
"""


@pytest.fixture
def read(tmp_path):
    def resolved(content):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "e.toml").write_bytes(data)
        return resolve(tmp_path / "e.toml")

    return resolved


def test_the_clean_file_says_what_it_seems_to(read):
    found = read(CLEAN)
    assert (found.size, found.engine, found.initial["predator.keen"]) == (10**6, "mesa", 0.25)
    assert found.points.levels == {"keen_ratio": (0.1, 0.5), "initial.mimic": (1, 10, 100)}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end_reads_the_same(read, encoding, ending):
    assert read(CLEAN.replace("\n", ending).encode(encoding)).toml() == read(CLEAN).toml()


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        (CLEAN, CLEAN.upper()),
        (CLEAN, CLEAN.title()),
        (CLEAN, f"```toml\n{CLEAN}```"),
        ("1000000", "1e6"),
        ("1000000", '"1E6"'),
        ("200", '" 200 "'),
        ("200", "200.0"),
        ("200", "200."),
        ("seed = 7", "seed = 007"),
        ("= 0.5", "= .5"),
        ("= 0.5", "\u00a0=\u00a00.5"),
        ("= inf", "= Infinity"),
        ('"mesa"', "mesa  # unquoted"),
        ('"mesa"', "“mesa”"),
        ('"search-image:fig3a"', "search_image:fig3a"),
        ('"search-image:fig3a"', '"search-image"\nscenario = "fig3a"'),
        ("keep_averse", "keep-averse"),
        ('"predator.keen"', "predator.keen"),
        ('"initial.mimic"', "initial.mimic"),
        ('"initial.mimic"', "mimic"),
        ("[0.1, 0.5]", '[.1, "0.5",]'),
        ("[0.1, 0.5]", "[0.1,0.5]"),
        ("[0.1, 0.5]", "[\n  .1,  # low\n  .5\n]"),
        ('"log"', "log"),
    ],
)
def test_other_spellings_read_the_same(read, clean, typed):
    assert read(CLEAN.replace(clean, typed)).toml() == read(CLEAN).toml()


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("replicates", "replicats", "Unknown setting 'replicats' in"),
        ("[sweep]", "[sweeps]", "Did you mean 'sweep'"),
        ("keep_averse", "keep_avers", "Did you mean 'keep_averse'"),
        ("= 0.5", "= 1.3", "e.toml: must be between 0 and 1"),
        ("seed = 7", "keep_keen = 1", "Put it under [parameters]"),
        ("day_length = inf", "until = 1", "Move it above the first [table]"),
        ("seed = 7", "seed = 7\nseed = 8", "given twice"),
        ("seed = 7", "seed = 7\nSeed = 8", "given twice"),
        ("seed = 7", "seed =", "the value is missing"),
        ("seed = 7", "seed: 7", "Line 5"),
        ("= 0.5", "= 0,5", "keep_averse = '0,5'"),
        ("= 0.5", '= "0,5"', "decimal point"),
        ("1000000", "1,000,000", "no comma"),
        ("[0.1, 0.5]", "[0,1, 0,5]", "decimal point"),
        ("[0.1, 0.5]", "[0,1; 0,5]", "decimal point"),
        ("[0.1, 0.5]", "[0,05]", "decimal point"),
        ("from = 1", "from = 1,5", "decimal point"),
        ("[0.1, 0.5]", "{ start = 0, stop = 1 }", "unknown key 'start'"),
        ("[0.1, 0.5]", "[]", "keen_ratio = [] in"),
        ("[0.1, 0.5]", "0.1", "it is not a list"),
        ("to = 100", "to = 1", "the range is empty"),
        ("to = 100", "to = inf", "the range is endless"),
        ("steps = 3", "steps = 0", "'steps': must be a whole number from 2"),
        ("steps = 3", "steps = 1e12", "to 1,000,000"),
        ("steps = 3", "step = 3", "Did you mean 'steps'"),
        ("steps = 3, ", "", "has no steps"),
        ("from = 1", "from = 0", "both ends above 0"),
        (CLEAN, "", "names no model"),
        (CLEAN, "model = [\n", "ends too soon"),
    ],
)
def test_a_mistake_is_named(read, clean, typed, message):
    with pytest.raises(abm.InputError, match=re.escape(message)):
        read(CLEAN.replace(clean, typed))


@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.text("[]{}=,.\"'#\n 0-e\\", max_size=4))
def test_a_slip_of_the_hand_never_crashes(tmp_path_factory, start, length, typed):
    path = tmp_path_factory.getbasetemp() / "slip.toml"
    path.write_text(CLEAN[:start] + typed + CLEAN[start + length :], encoding="utf-8")
    try:
        assert resolve(path).model.name == "search-image"
    except abm.InputError as error:
        assert str(error)
