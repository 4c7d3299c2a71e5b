"""Mistakes are reported when a model is defined, in words that say what to change."""

import math

import numpy as np
import pytest

from abm import (
    Assumption,
    Broods,
    Flow,
    InputError,
    Parameter,
    Parameters,
    Poisson,
    Pulse,
    Repeat,
    Scenario,
    Species,
    where,
)
from abm.models import built_in
from abm.rules.language.schedule import rules_of
from abm.rules.language.words import cite
from tests.rules.zoo import cicada, fish, flowing, larva, model_of, p, predator, prey, pulsing

FINE = prey.at_rate(p.rate).dies()
STRANGER = Species("wolf")


def refusal(define):
    with pytest.raises(InputError) as caught:
        define()
    return str(caught.value)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (predator.handlign.at_rate(1).dies(), "no state 'handlign'. Did you mean 'handling'?"),
        (predator.at_rate(1).becomes(predator.asleep), "no state 'asleep'"),
        (prey.at_rate(predator.asleep.density).dies(), "no state 'asleep'"),
        (prey.at_rate(p.rtae).dies(), "'rtae' is never declared. Did you mean 'rate'?"),
        (prey.at_rate(1).leaves(Poisson(p.brood)), "'brood' is never declared"),
        (STRANGER.meets(prey, rate=1).eats(), "'wolf' is from another model"),
        (prey.at_rate(STRANGER.density).dies(), "'wolf' is from another model"),
        (prey.at_rate(1).leaves(1, of=STRANGER), "'wolf' is from another model"),
        (Species("prey", label="hare").at_rate(1).dies(), "is defined differently"),
        (prey.at_rate(prey.age).dies(), "the age of 'prey', which has none"),
        (prey.at_rate(fish.age).dies(), "acts on no such individual"),
        (fish.at_rate(fish.partner_age).dies(), "acts on no such individual"),
        (fish.arrives(fish.age), "acts on no such individual"),
        (prey.at_rate(fish.total(prey.density)).dies(), "may read only age, traits and parameters"),
        (prey.at_max_age().leaves(1), "has no greatest age"),
        (prey.at_rate(1), "no outcome"),
        (prey.at_rate(1).eats(), "need a partner"),
        (prey.arrives(1).dies(), "newcomers only arrive"),
        (prey.chance(0.5).dies(), "a flow takes rates"),
        (predator.at_rate(1).becomes(predator.handling).dies(), "two fates"),
        (predator.at_rate(1).becomes(larva.egg), "only become one of its own states"),
        (predator.at_rate(1).becomes(predator.handling | predator.searching), "several states"),
        (cicada.at_rate(1).leaves(1, of=cicada.juvenile), "several states"),
        (predator.searching.handling.at_rate(1).dies(), "nobody is searching and handling"),
        (prey.at_rate(1).advances(), "no states to advance"),
        (cicada.at_rate(1).develops(), "in a pulse"),
        (prey.at_rate(1).leaves(1.5), "use Poisson"),
        (prey.at_rate(1).leaves(prey.density), "only numbers and numeric parameters"),
        (prey.at_rate(1).leaves(Poisson(-1)), "at least 0"),
        (prey.at_rate(-1).dies(), "at least 0"),
        (prey.at_rate(math.inf).dies(), "finite"),
        (prey.at_rate(math.nan).dies(), "NaN"),
        (fish.at_rate(where(fish.age, 1, 0)).dies(), "starts with a comparison"),
        (prey.at_rate(p.share.across(cicada)).dies(), "a species with a cycle"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_in_a_rule_names_the_rule_and_its_line(rule, cause):
    message = refusal(lambda: flowing(FINE, rule))
    assert cause in message
    assert message.startswith("Model 'zoo': rule 2 of 'life' (\"")
    assert "test_checks.py, line " in message


def test_a_pulse_refuses_rates_and_impossible_chances():
    assert "a pulse takes chances" in refusal(lambda: pulsing(FINE))
    assert "between 0 and 1" in refusal(lambda: pulsing(prey.chance(1.5).dies()))


def test_a_message_cites_a_long_formula_briefly():
    long = sum(p.rate * fish.age**power for power in range(12))
    assert len(cite("life", 1, fish.at_rate(long).dies())) < 100
    assert "At rate wear, each fish" in cite("life", 1, fish.at_rate(long.called("wear")).dies())
    for number, rule in enumerate(rules_of(built_in("age-structure").steps[0])):
        assert len(cite("flow", number, rule)) < 130


YEAR = Pulse("year", [])
DAY = Flow("day", [FINE], length=1)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"schedule": [FINE]}, "inside a Flow or a Pulse"),
        ({"schedule": []}, "that is recorded"),
        ({"schedule": [Flow("day", [FINE]), YEAR]}, "needs a length"),
        ({"schedule": [DAY, Pulse("day", [])]}, "two steps are called 'day'"),
        ({"schedule": Pulse("start", [])}, "cannot name a flow or pulse"),
        ({"schedule": Repeat(prey.density, DAY)}, "only numbers and numeric parameters"),
        ({"schedule": Flow("day", [FINE]), "period": 1}, "only for schedules that repeat"),
        ({"species": None}, "a list of one or more Species"),
        ({"species": [prey, prey]}, "the name is taken"),
        ({"species": [prey, Species("time")]}, "the name is taken"),
        ({"species": [prey, Species("rate")]}, "the name is taken"),
        ({"species": [prey, Species("snow hare")]}, "letters, digits and underscores"),
        ({"species": [prey, Species("ant", states=["density"])]}, "the name is taken"),
        ({"species": [prey, Species("ant", states=["adult"], cycle=2)]}, "the name is taken"),
        ({"species": [prey, Species("ant", cycle=2, max_age=1)]}, "not both"),
        ({"species": [prey, Species("ant", cycle="eggs")]}, "which is not given"),
        ({"species": [prey, fish], "period": 1}, "leave out period"),
        ({"parameters": {"rate": 1}}, "Parameters(name=value"),
        ({"parameters": Parameters(p, rate=-1)}, "rate = -1: must be at least 0"),
        ({"parameters": Parameters(p, years=2.5)}, "a whole number"),
        ({"initial": None}, "initial must be a dictionary"),
        ({"initial": {"pray": 1}}, "Did you mean 'prey'?"),
        ({"initial": {"prey": -1}}, "at least 0"),
        ({"initial": {"adults": Broods(prey, 1)}}, "that has a cycle"),
        ({"initial": {"rate": Broods(cicada, 1)}}, "the name is taken"),
        ({"initial": {"a": Broods(cicada, 1), "b": Broods(cicada, 2)}}, "two lists of broods"),
        ({"columns": {"fed": 3}}, "columns must be a dictionary"),
        ({"columns": {"fed": predator.fed}}, "column 'fed': 'predator' has no state"),
        ({"scenarios": {"small": {"size": 3}}}, "Scenario(size=10)"),
        ({"scenarios": {"a:b": Scenario()}}, "cannot name a scenario"),
        ({"scenarios": {"s": Scenario(parameters={"rat": 1})}}, "scenario 's': Unknown parameter"),
        ({"scenarios": {"s": Scenario(size=-3)}}, "scenario 's': size = -3"),
        ({"scenarios": {"s": Scenario(ages={"prey": "even"})}}, "no species with a max_age"),
        ({"until": "long"}, "until = 'long'"),
        ({"about": 3}, "must be text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_in_the_declarations_is_named(fields, cause):
    assert cause in refusal(lambda: model_of(**({"schedule": DAY} | fields)))


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: prey.dies(), "prey.at_rate(1).dies("),
        (lambda: prey.rate(1), "Did you mean 'at_rate'?"),
        (lambda: 2 * prey, ".density"),
        (lambda: p.rate * prey, ".density"),
        (lambda: prey.at_rate("rate"), "p.name"),
        (lambda: math.exp(p.rate), "abm.exp"),
        (lambda: np.tan(p.rate), "cannot hold tan()"),
        (lambda: max(p.rate, 1), "abm.maximum"),
        (lambda: 1 if fish.age < 1 else 0, "abm.where"),
        (lambda: fish.age > 1 & fish.age < 2, "Put each comparison in brackets"),
        (lambda: predator.at_rate(1).becomes("handling"), "without quotes"),
        (lambda: predator.handling | "searching", "without quotes"),
        (lambda: predator | prey, "a rule for each"),
        (lambda: Flow("life", [prey.at_rate(1).dies]), "dies without ()"),
        (lambda: Species("ant", states="worker"), "a list of names"),
        (lambda: Species("ant", states={"worker", "queen"}), "a list of names"),
        (lambda: Parameter(1, (0, 2)), "range=(low, high)"),
        (lambda: Parameter(1, range=(2, 0)), "the lowest value, then the highest"),
        (lambda: Parameters({"rate": 1}), "**dictionary"),
        (lambda: Assumption("it falls"), "falls_with"),
        (lambda: sum(p.rate * k for k in range(600)), "100 operations deep"),
        (lambda: flowing(prey.at_rate((2 * p.rate).called("share")).dies()), "Rename one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_newcomers_slip_gets_its_remedy(slip, remedy):
    assert remedy in refusal(slip)
