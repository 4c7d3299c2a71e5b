"""The page, its files, and what it does with awkward results."""

import base64
import json
import shlex
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest

import abm
from tests.display.drawn import result

SMALL = {"size": 30, "replicates": 12, "seed": 1, "until": 4, "record_every": 1, "workers": 1}


class Report(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.tags, self.texts = folder, [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)
        self.figures = [attributes["id"] for tag, attributes in self.tags if tag == "figure"]
        self.summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text.strip().replace("\u00a0", " "))

    def words_in(self, figure):
        return list(
            ElementTree.parse(self.folder / "figures" / f"{figure}.svg").getroot().itertext()
        )


def reported(tmp_path, model="attack-probability", **settings):
    abm.run(model, out=tmp_path / "out", **SMALL | settings)
    return Report(tmp_path / "out")


def one_species(rules, *, label="", **options):
    ant = abm.Species("ant", label=label)
    flow = abm.Flow("life", rules(ant))
    return abm.Model(
        species=[ant], schedule=flow, initial={"ant": 1}, **{"name": "ants", **options}
    )


@pytest.fixture(scope="module")
def main(tmp_path_factory):
    saved = result("search-image").save(tmp_path_factory.mktemp("report") / "out")
    assert abm.report(saved.folder) == saved.folder / "report.html"
    return Report(saved.folder)


def test_the_verdict_and_its_reason_come_first(main):
    judged = abm.verdict(result("search-image"))
    assert (main.summary["verdict"], main.summary["reason"]) == (judged.verdict, judged.reason)
    assert 0 < main.text.index(judged.reason) < main.text.index("Agents beside their limit")
    assert main.summary["format"] == 1 and main.summary["versions"]["pandas"] == pd.__version__


def test_the_page_needs_no_other_file_and_each_figure_is_saved(main):
    assert main.figures == ["within", "trajectories", "evidence"]
    sources = [attributes["src"] for _, attributes in main.tags if "src" in attributes]
    for name, source in zip(main.figures, sources, strict=True):
        embedded = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
        assert embedded == (main.folder / "figures" / f"{name}.svg").read_bytes()
        assert (main.folder / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    links = [attributes["href"] for _, attributes in main.tags if "href" in attributes]
    assert all(link.startswith(("#", "data:")) or (main.folder / link).exists() for link in links)


def test_the_page_gives_rules_parameters_settings_and_source(main):
    for text in ("season_days", "chance of staying keen overnight", "seed = 1", "Seno & Kohno"):
        assert text in main.text
    assert "math" in dict(main.tags) and "approximate" not in main.text


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("broods:one-brood", {"calendar", "cohorts", "phase-plane", "extinction"}),
        pytest.param("age-structure", {"ages", "phase-plane"}, marks=pytest.mark.slow),
        pytest.param("community", {"within", "calendar", "cohorts"}, marks=pytest.mark.slow),
    ],
)
def test_figures_follow_the_structure_of_the_model(tmp_path, name, figures):
    page = Report(abm.report(result(name).save(tmp_path / "out")).parent)
    assert set(page.figures) == figures | {"trajectories", "evidence"}


def test_the_long_run_gives_the_papers_equilibrium(tmp_path):
    page = reported(tmp_path)
    assert "stable focus 0.774 0.6384 −0.743 ± 0.126i" in page.text


@pytest.mark.slow
def test_seasons_with_no_days_and_parameters_with_no_notes(tmp_path):
    fish, p = abm.Species("fish", states=["lean", "fat"], max_age=3), abm.Parameters(feeding=1)
    schedule = [
        abm.Flow("summer", [fish.lean.at_rate(p.feeding).becomes(fish.fat)], length=0.5),
        abm.Pulse("spawning", [fish.fat.each.leaves(1).becomes(fish.lean)]),
        abm.Flow("winter", [fish.at_rate(0.2).dies()], length=0.5),
    ]
    model = abm.Model("cod", species=[fish], parameters=p, schedule=schedule, initial={"fish": 1})
    page = reported(tmp_path, model, record_every=None)
    assert "States over time" in page.text and "Parameter Value Default" in page.text
    assert "equilibrium" not in page.text


def test_users_text_stays_text(tmp_path):
    text = r"<b>$5 & \frac$</b>"
    fields = dict.fromkeys(("about", "citation", "time_unit"), text)
    p = abm.Parameters(rate=abm.Parameter(1, text))
    model = one_species(
        lambda ant: [ant.at_rate(p.rate).dies()], label=text, parameters=p, **fields
    )
    page = reported(tmp_path, model, engine="mesa")
    assert "b" not in dict(page.tags) and page.text.count(text) > 4
    assert {text, f"time ({text})"} <= set(page.words_in("trajectories"))
    assert text in page.words_in("extinction")


@pytest.mark.parametrize(
    "settings",
    [
        {"initial": {"defended": 0, "mimic": 0, "predator": 0}},
        {"replicates": 1, "seed": "7"},
        {"record": "end"},
    ],
)
def test_little_to_draw(tmp_path, settings):
    page = reported(tmp_path, **settings)
    assert "could not be" not in page.text and "nan" not in page.text.lower().split()
    assert "mimic" in page.words_in("trajectories")


@pytest.mark.slow
def test_places_and_traits_get_their_figures_and_their_words(tmp_path):
    page = reported(tmp_path, "docs/examples/grazers.py", size=2)
    assert {"maps", "spread", "occupancy", "traits"} <= set(page.figures)
    assert "12 × 12" in page.text
    assert all("limit" in page.words_in(figure) for figure in ("maps", "traits"))


def test_approximate_runs_are_called_so(tmp_path):
    page = reported(tmp_path, engine="leap", tolerance=0.02)
    assert "approximate" in page.summary["warnings"][0] and "tolerance 0.02" in page.text


@pytest.mark.parametrize(("cap", "drawn"), [(80, True), (31, False)])
def test_failed_replicates_are_counted(tmp_path, cap, drawn):
    model = one_species(lambda ant: [ant.at_rate(0.25).leaves(1)])
    with pytest.warns(RuntimeWarning):
        page = reported(tmp_path, model, max_population=cap, engine="mesa")
    failed = len(abm.open_result(page.folder).failures)
    assert f"{failed} of 12 replicates failed" in page.text
    assert ("trajectories" in page.figures) == drawn == (failed < 12)


def test_a_sweep_lists_its_points(tmp_path):
    page = reported(tmp_path, sweep={"mimic_catch": [0.25, 0.75]})
    assert page.figures == ["sweep"] and "swept: 0.25; 0.75" in page.text
    assert all(point["reason"] in page.text for point in page.summary["points"])


def test_compared_data_with_a_species_missing_and_uneven_times(tmp_path):
    runs = result("attack-probability:bistable").agents
    data = runs.loc[runs["time"].isin([0, 1, 2, 5, 11]), ["replicate", "time", "mimic"]]
    abm.compare(data.iloc[:-1], "attack-probability:bistable", size=100, out=tmp_path / "out")
    page = Report(tmp_path / "out")
    assert "mimic" in page.words_in("trajectories")
    assert "model species" not in page.words_in("trajectories")
    assert Report(abm.report(page.folder).parent).summary == page.summary


def test_convergence_page(tmp_path):
    study = abm.converge(
        "attack-probability", [30, 120, 480], out=tmp_path, **SMALL | {"size": None}
    )
    page = Report(abm.report(tmp_path).parent)
    assert page.figures == ["convergence"] and study.reason in page.text
    assert "--sizes 30,120,480" in page.text


def test_sensitivity_page_names_the_parameter_that_matters(tmp_path):
    ranges = {"mimic_capacity": (0.5, 2), "defended_growth": (0.99, 1.01)}
    settings = SMALL | {"samples": 8, "replicates": 3}
    abm.sensitivity("attack-probability", ranges, outputs="mimic", out=tmp_path, **settings)
    page = Report(abm.report(tmp_path).parent)
    assert page.figures == ["sensitivity"] and "verdict" not in page.summary
    assert "mimic depends most on mimic_capacity" in page.summary["reason"]


def test_a_result_in_memory_is_told_how_to_get_a_folder():
    with pytest.raises(abm.InputError, match="save"):
        abm.report(result("broods"))


@pytest.mark.slow
def test_the_command_on_the_page_makes_the_same_tables_without_pyplot(main):
    (command,) = [text for text in main.texts if text.startswith("abm run")]
    arguments = [sys.executable, "-X", "importtime", "-m", *shlex.split(command)]
    done = subprocess.run(arguments, cwd=main.folder, check=True, capture_output=True, text=True)
    assert "matplotlib.figure" in done.stderr and "matplotlib.pyplot" not in done.stderr
    assert abm.open_result(main.folder / "again").agents.equals(result("search-image").agents)
    assert Report(main.folder / "again").text == main.text
