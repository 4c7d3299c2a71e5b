"""What things show of themselves in a notebook: true, brief, harmless, and at no cost."""

import pickle
import re
from dataclasses import replace
from html import unescape
from html.parser import HTMLParser

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm import cards
from abm.models import NAMES
from tests.experiments import pond
from tests.experiments.helpers import run

HOSTILE = '<img src=x onerror="alert(1)"> & $x$ </div>'


class Shown(HTMLParser):
    """The text and the tags of a card, which must all be closed in order."""

    def __init__(self, thing):
        super().__init__()
        self.text, self.tags, self.open = "", set(), []
        self.feed(thing if isinstance(thing, cards.Html) else thing._repr_html_())
        assert self.open == []

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag
        self.text += "|" * (tag == "td")

    def handle_data(self, data):
        self.text += data * ("style" not in self.open)


@given(st.text("<>&\"'ab/; $", min_size=1))
def test_text_stays_text_in_every_part(text):
    pieces = [cards.say(text), cards.items([text]), cards.table([text], [[text]])]
    pieces += [cards.folded(text, text), cards.facts({text: text}), cards.judged("agrees", text)]
    for piece, times in zip(pieces, [1, 1, 2, 2, 2, 1], strict=True):
        assert Shown(piece).text.count(text) >= times
        assert not Shown(piece).tags & {"a", "b"}


def test_a_users_words_stay_words_in_every_card(tmp_path):
    p = abm.Parameters(pond.p, death=abm.Parameter(1.0, HOSTILE, HOSTILE, source=HOSTILE))
    scenarios = {"dry": abm.Scenario(HOSTILE)}
    model = replace(pond.model, about=HOSTILE, time_unit=HOSTILE, parameters=p, scenarios=scenarios)
    result = run(model)
    found = abm.compare(result.agents.assign(**{HOSTILE: "x"}), model)
    judged = replace(found.verdict, reason=HOSTILE, notes=(HOSTILE,), advice=(HOSTILE,))
    data = pd.DataFrame({"time": [0.5, 0.5], "fish": [9, 13], "pond": [HOSTILE, "b"]})
    fits = abm.fit(data, model, {"death": (0.1, 4)}, by="pond", method="noise", workers=1)
    fit = replace(fits["b"], source=HOSTILE)
    for thing in (model, abm.describe(model), result, found, judged, fits, fit):
        shown = Shown(thing)
        assert HOSTILE in shown.text and "img" not in shown.tags
        assert "mathjax_ignore" in thing._repr_html_()
    assert f"death|{fit.estimates['estimate'].item():.4g}|" in Shown(fit).text


@pytest.mark.parametrize("name", NAMES)
def test_a_model_shows_its_rules_without_being_lowered(name, monkeypatch):
    model = abm.load_model(name)
    monkeypatch.setattr("abm.rules.system.setup.Setup.__init__", None)
    text = Shown(model).text
    assert all(word in text for word in (*model.by_name, *model.parameters, "ach "))


def test_a_large_model_is_shown_briefly():
    host = abm.Species("host", [f"s{i}" for i in range(200)])
    rules = [host[f"s{i}"].at_rate(1).dies() for i in range(200)]
    large = abm.Model("large", species=[host], schedule=abm.Flow("life", rules), initial={})
    assert "and 188 more" in Shown(large).text and len(large._repr_html_()) < 3000


def test_a_description_is_still_text_and_typesets_its_equations():
    told = abm.describe(pond.model)
    assert isinstance(told, str) and pickle.loads(pickle.dumps(told)) == told
    assert "mfrac" in Shown(told).tags and "d fish/dt" in told
    assert abm.describe(pond.model, format="latex")._repr_html_() is None


def test_a_result_gives_its_last_counts_and_solves_nothing(monkeypatch):
    result = run(scenario="closed", replicates=30)
    monkeypatch.setattr("abm.experiments.results.reading.fill", None)
    text, last = Shown(result).text, result.agents.query("time == 2")["fish"]
    assert f"|{last.mean():.4g}|" in text and text.endswith(f"|{(last == 0).sum()}|")
    assert 0 < (last == 0).sum() < 30
    with pytest.raises(TypeError):  # reading the limit would have been noticed
        result.limit  # noqa: B018


def test_a_result_gives_its_places_and_the_means_of_its_traits():
    settings = {"size": 1, "until": 1, "replicates": 3, "seed": 1, "workers": 1}
    result = abm.run("docs/examples/grazers.py", engine="mesa", **settings)
    page, last = result._repr_html_(), result.agents.query("time == 1")["grazer.energy.mean"]
    assert "144" in page and page.count("<svg") == 3
    assert f"{last.min():.4g} to {last.max():.4g}" in page


def test_extinctions_are_shown_by_point_with_their_intervals():
    lost = abm.extinction(run(scenario="closed", sweep={"death": [1, 2.5]}, replicates=30))
    line = lost.table.iloc[1]
    chance = f"{line['probability']:.3g} ({line['low']:.3g} to {line['high']:.3g})"
    assert f"1|2.5|fish|{line['extinct']} of 30|{chance}|" in Shown(lost).text


def test_a_sweep_shows_the_chosen_values_and_failures_are_told():
    swept = run(sweep={"death": [1, 2.5, 4]}, replicates=2).where(death=[1, 2.5])
    assert "death|1; 2.5|" in Shown(swept).text
    with pytest.warns(RuntimeWarning, match="failed"):
        failed = run(max_population=13, replicates=12)
    assert re.search(r"\d of 12 replicates failed", Shown(failed).text)


def test_a_damaged_folder_is_named_and_raises_nothing(tmp_path):
    run(out=tmp_path / "night")
    part = next((tmp_path / "night" / "agents.parquet").glob("*.parquet"))
    part.write_bytes(b"rubbish")
    assert part.name in unescape(Shown(abm.open_result(tmp_path / "night")).text)
