import math

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb

import abm
from abm.display.core.wording import number, percent, setting
from tests.display.drawn import result

# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
BLINDNESS = {
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
}


def nearest_pair(colours, blindness):
    linear = np.array([to_rgb(colour) for colour in colours]) ** 2.2
    seen = np.clip(linear @ np.transpose(BLINDNESS[blindness]), 0, 1) ** (1 / 2.2)
    return min(math.dist(a, b) for i, a in enumerate(seen) for b in seen[:i])


@pytest.mark.parametrize("blindness", BLINDNESS)
def test_what_shares_a_panel_stays_distinct_for_colour_blind_readers(blindness):
    model = abm.load_model("community")
    states = [f"predator.{state}" for state in ("naive", "keen", "averse")]
    for columns in (model.by_name, states):
        assert nearest_pair([abm.plots.colour(model, c) for c in columns], blindness) > 0.2
    assert nearest_pair(["#d55e00", "#609000"], blindness) < 0.2  # a red and a green


def test_a_state_has_one_colour_in_models_that_order_it_differently():
    one, other = abm.load_model("search-image"), abm.load_model("attack-learning")
    for column in ("predator.keen", "predator.averse", "defended"):
        assert abm.plots.colour(one, column) == abm.plots.colour(other, column)
    links = {abm.plots.colour(other, f"predator.tempted{k}") for k in (1, 2)}
    assert len(links) == 1 and abm.plots.colour(other, "predator") not in links


def test_seventeen_broods_have_seventeen_colours():
    model = abm.load_model("broods")
    assert len({abm.plots.colour(model, f"prey.brood{j}", cycle=17) for j in range(17)}) == 17


def test_labels_use_the_species_label():
    model = abm.load_model("community")
    assert abm.plots.label(model, "defended.brood12") == "model species, brood 12"


def test_drawing_neither_changes_nor_obeys_the_users_settings():
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        before = dict(matplotlib.rcParams)
        figure = abm.plots.trajectories(result("broods"))
        assert dict(matplotlib.rcParams) == before
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].yaxis.label.get_fontsize() == 9


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (1234.5, "1,234"), (-0.04567, "−0.0457"), (1e6, "10⁶"), (2.5e-9, "2.5×10⁻⁹")],
)
def test_numbers(value, text):
    assert number(value) == text


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_number_reads_back_to_its_digits(value):
    text = number(value, 4).replace(",", "").replace("−", "-")
    raised = text.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789"))
    if raised != text:
        text = raised.replace("×10", "e") if "×" in text else raised.replace("10", "1e", 1)
    assert float(text) == pytest.approx(value, rel=5e-4, abs=0)


def test_nearly_all_is_not_rounded_to_all():
    assert (percent(0.99996), percent(1)) == ("99.996 %", "100 %")


def test_settings_of_every_kind():
    assert [setting(v) for v in (True, math.inf, (1, 0.5), "a")] == ["true", "∞", "1, 0.5", "a"]
