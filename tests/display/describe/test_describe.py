"""Descriptions say what the rules say, and the printed equations are the ones that are solved."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from markdown_it import MarkdownIt

import abm
from abm import Flow, InputError, Model, Parameter, Parameters, Poisson, Pulse, Scenario, Species
from abm.display.describe.equations import equations
from abm.display.describe.notation import read_symbol
from abm.limits.core.equations import equations as solved
from abm.models import NAMES, built_in
from abm.rules.system.lowering import entry
from abm.rules.system.setup import prepare
from tests.random_models import random_models

LONG = {"defended_cycle": 13, "mimic_cycle": 17}
BY_AGE = {"exposure": [0.1, 0.2, 0, 0.5, 1], "juvenile_survival": [0.7, 0.8, 0.9]}


def printed(model, **parameters):
    return [line.text for block in equations(prepare(model, parameters)) for line in block.lines]


class Reading:
    """Works out printed equations at a random state, from their plain text alone."""

    def __init__(self, setup):
        self.setup, self.blocks = setup, {block.heading: block for block in equations(setup)}
        self.state = np.random.default_rng(0).uniform(0.1, 1, len(setup.densities))
        self.known = dict(setup.parameters)
        self.known |= {
            c.name: x for c, x in zip(setup.system.compartments, self.state, strict=True)
        }
        for line in getattr(self.blocks.get("Where"), "lines", ()):
            self.known[line.left.text] = line

    def name(self, text, index):
        if index is None:
            return text
        return f"{text}.adult" if index == self.setup.system.cycles[text] else f"{text}.age{index}"

    def look_up(self, text, index, species):
        owner, _, label = text.partition(".")
        if isinstance(self.known.get(owner), tuple):  # a list by age, of the species beside it
            cycle = self.setup.system.cycles[species]
            index = cycle if label == "adult" else int(label[3:]) if label else index
            return entry(self.known[owner], cycle - index - (owner == "juvenile_survival"))
        found = self.known[self.name(text, index)]
        return self.value(found) if hasattr(found, "terms") else found

    def value(self, line, k=None):
        functions = {"exp": np.exp, "min": min, "sum": sum, "range": range}
        words = {*functions, "if", "else", "for", "in", "i", "j", "k"}
        total = 0
        for term in line.terms:
            species = "defended" if "defended" in term.text else "mimic"
            code = term.text.replace("^", "**").replace(", else", " else")
            code = re.sub(r", j from (\d+) to (\d+)", r" for j in range(\1, \2 + 1)", code)
            code = re.sub(
                r"\b([a-z][\w.]*)(?:\[(.*?)\])?",
                lambda m, s=species: m[0] if m[0] in words else f"get('{m[1]}', {m[2]}, '{s}')",
                code,
            )
            total += eval(code.strip(), {"get": self.look_up, "i": k, "k": k, **functions})
        return total

    def step(self, step):
        names = [held.name for held in self.setup.system.compartments]
        sides = dict(zip(names, self.state * (not step.flow), strict=True))
        found = [b for heading, b in self.blocks.items() if heading.endswith(f"'{step.name}'")]
        for line in found[0].lines if found else ():
            subject = re.sub(r"^d |/dt|'|\[[ik]\]", "", line.left.text)
            ends = list(map(int, re.findall(r"\d+", line.scope)))
            for k in range(ends[0], ends[1] + 1) if ends else [None]:
                sides[self.name(subject, k)] = self.value(line, k)
        return list(sides.values())


def assert_printed_as_solved(setup):
    reading, system = Reading(setup), setup.system
    symbols, numbers = (*system.densities, *system.parameters), (*reading.state, *setup.values)
    values = dict(zip(symbols, map(sympy.Float, numbers), strict=True))
    for step in system.steps:
        expected = [float(side.xreplace(values)) for side in solved(system, step)]
        assert reading.step(step) == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("search-image", {}),
        ("broods", {"escape": "clumped", "clumping": 0.7}),
        ("attack-probability", {"exponent": 1.7}),
        ("attack-learning", {"memory": 3}),
        ("community", LONG | BY_AGE | {"straggling": 0.1, "resemblance": 0.8, "conversion": 0.3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_printed_equations_have_the_values_of_the_solved_ones(name, parameters):
    assert_printed_as_solved(prepare(built_in(name), parameters))


@settings(max_examples=15)
@given(random_models(kinds=("plain", "cyclic")))
def test_so_do_those_of_random_models(model):
    assert_printed_as_solved(prepare(model))


def test_the_age_pde_has_its_transport_losses_and_boundary():
    fish = Species("fish", states=["lean", "fat"], max_age=3)
    seal = Species("seal")
    bite, eggs = (fish.age * abm.exp(-fish.partner_age)).called("bite"), fish.age.called("eggs")
    rules = [
        fish.lean.meets(fish.fat, rate=bite).eats().becomes(fish.fat),
        fish.fat.at_rate(2).leaves(Poisson(eggs)),
        fish.lean.at_max_age().leaves(Poisson(eggs)).leaves(1, of=seal),
        seal.meets(fish.lean, rate=fish.age**2).eats().leaves(1),
        seal.at_rate(1 / fish.fat.total(eggs)).dies(),
    ]
    harvest = Pulse("harvest", [fish.fat.chance(fish.age / 3).leaves(4).dies()])
    schedule = [Flow("year", rules, length=1), harvest]
    model = Model("pond", species=[fish, seal], schedule=schedule, initial={})
    meeting = "fish.{}(age) * integral(bite({}) * fish.{}(other_age), other_age from 0 to 3)"
    hunting = meeting.format("lean", "age, other_age", "fat")
    hunted = meeting.format("fat", "other_age, age", "lean")
    laid = "integral(eggs(age) * fish.fat(age), age from 0 to 3)"
    found = {line.left.text: line for line in equations(prepare(model))[0].lines}
    assert {left: {t.text.strip(" +") for t in line.terms} for left, line in found.items()} == {
        "d fish.lean(age)/dt + d fish.lean(age)/d age": {
            f"- {hunting}",
            "-age^2 * seal * fish.lean(age)",
        },
        "fish.lean(0)": {f"2 * {laid}", "eggs(3) * fish.lean(3)"},
        "d fish.fat(age)/dt + d fish.fat(age)/d age": {hunting, f"- {hunted}"},
        "fish.fat(0)": {"0"},
        "d seal/dt": {
            "seal * integral(age^2 * fish.lean(age), age from 0 to 3)",
            "fish.lean(3)",
            f"- seal / {laid}",
        },
    }
    assert printed(model)[5:] == [
        "newborn fish.lean = 4 * integral(age * fish.fat(age), age from 0 to 3) / 3",
        "fish.fat(age)' = (1 - age / 3) * fish.fat(age)",
        "bite(age, other_age) = age * exp(-other_age)",
        "eggs(age) = age",
    ]


def test_longer_cycles_make_no_more_equations():
    community = built_in("community")
    short = printed(community, defended_cycle=5, mimic_cycle=5, exposure=1)
    assert len(printed(community, **LONG, exposure=1)) == len(short) < 25


@pytest.mark.parametrize("name", NAMES)
def test_a_description_holds_every_rule_and_parameter_and_fits_a_terminal(name):
    model, text = built_in(name), abm.describe(name)
    assert len(re.findall(r"^ +\d+\. ", text, re.M)) == sum(len(s.rules) for s in model.steps)
    assert all(f"\n  {parameter} " in text for parameter in model.parameters)
    assert max(map(len, text.splitlines())) <= 100
    for block in equations(prepare(model)):
        assert all(ElementTree.fromstring(line.mathml).tag == "math" for line in block.lines)


def test_rules_read_as_sentences_and_changed_values_show_beside_their_defaults():
    text = " ".join(abm.describe("search-image:threshold", parameters={"keep_keen": 0.75}).split())
    assert "meets a mimic at rate attack_rate / keen_ratio, eats it and becomes keen." in text
    assert "With chance 1 - keep_keen, each keen predator becomes naive." in text
    assert "keep_keen σ⁺ 0.75 0.5 " in text
    assert "day_length τ inf 2 " in text


def test_odd_has_its_seven_sections_and_draws_them_from_the_rules():
    text = abm.describe("community", format="odd", size=30)
    assert re.findall(r"^## (\d)\. ", text, re.M) == list("1234567")
    assert "the size, 30," in text
    assert "predator with defended and predator with mimic" in text
    assert "do not meet" in abm.describe("broods", format="odd")


@pytest.mark.parametrize(
    ("symbol", "glyph", "latex"),
    [
        (r"\sigma^+", "σ⁺", r"\sigma^{+}"),
        (r"K_{\mathrm{max}}", "K_max", r"K_{\text{max}}"),
        (r"\bar{p}_1", "p̄₁", r"\bar{p}_{1}"),
        (r"\frac{a}{b", "my_name", r"\text{my\_name}"),
    ],
)
def test_a_plain_symbol_is_kept_and_any_other_gives_way_to_the_name(symbol, glyph, latex):
    found = read_symbol(symbol, "my_name")
    assert (str(found), found.typeset().latex) == (glyph, latex)


ODD_TEXT = r"<b>50% & $5</b> #1 | {x_y} \newpage ~ *[a](b)* `c` α N₂⁺ x̄ β̂"


def oddly_worded():
    p = Parameters(rate=Parameter(1, ODD_TEXT, ODD_TEXT, source=ODD_TEXT))
    hare = Species("snow_hare", label=ODD_TEXT, symbol=ODD_TEXT)
    return Model(
        ODD_TEXT,
        species=[hare],
        parameters=p,
        schedule=Flow(ODD_TEXT, [hare.at_rate((p.rate * 1e-7).called("slow", ODD_TEXT)).dies()]),
        initial={"snow_hare": 1},
        scenarios={"odd": Scenario(ODD_TEXT)},
        about=ODD_TEXT,
    )


def test_a_users_text_stays_text():
    model = oddly_worded()
    page = MarkdownIt().enable("table").render(abm.describe(model, format="markdown"))
    shown = re.sub("<[^>]*>", "", page).replace("&lt;", "<").replace("&gt;", ">")
    assert shown.replace("&amp;", "&").count(ODD_TEXT) == abm.describe(
        model, format="markdown"
    ).count("newpage")
    assert not re.search(r"\\newpage|[^\\][%#]", abm.describe(model, format="latex"))


@pytest.mark.parametrize("name", [*NAMES, None])
def test_the_latex_holds_nothing_that_pdflatex_cannot_read(name):
    assert not re.search(
        "[\u0300-\u03ff\u2070-\u22ff]", abm.describe(name or oddly_worded(), format="latex")
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", [*NAMES, "community:cicadas", None])
def test_the_latex_compiles_and_fits_the_page(name, tmp_path):
    source = tmp_path / "model.tex"
    source.write_text(abm.describe(name or oddly_worded(), format="latex"), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", source.name]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"format": "tex"}, "Choose from: text, markdown, latex, odd"),
        ({"section": "equation"}, "Did you mean 'equations'"),
        ({"format": "odd", "section": "rules"}, "Leave out the section"),
    ],
)
def test_a_bad_option_is_refused(options, remedy):
    with pytest.raises(InputError, match=remedy):
        abm.describe("broods", **options)


def test_an_integral_keeps_its_own_age_apart_from_the_age_around_it():
    fish = Species("fish", max_age=2)
    crowd = fish.total(abm.where(fish.age < 1, 3, 5))
    rules = [
        fish.at_rate(fish.age / crowd).leaves(1),
        fish.at_max_age().leaves(Poisson(fish.age * crowd)),
    ]
    model = Model("pond", species=[fish], schedule=Flow("life", rules), initial={})
    total = "integral(fish(age) * (3 if age < 1, else 5), age from 0 to 2)"
    assert {term.text.strip(" +") for term in equations(prepare(model))[0].lines[1].terms} == {
        f"integral(age * fish(age), age from 0 to 2) / {total}",
        f"2 * fish(2) * {total}",
    }
