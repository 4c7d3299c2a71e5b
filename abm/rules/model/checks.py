"""Finds the mistakes in a model as it is defined, and names the rule that each is in."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import LEAVES, Expr, as_expr
from abm.rules.language.clauses import FLOW_KINDS, Members, Move
from abm.rules.language.rule import Rule
from abm.rules.language.schedule import Flow, Pulse, Repeat, rules_of, walk
from abm.rules.language.species import MEANS, Chain, Species, is_partner, state_names, traits_of
from abm.rules.language.words import cite
from abm.rules.laws.domains import CHANCE, RATE, Domain
from abm.rules.laws.law import CountLaw
from abm.rules.model.declarations import TABLE_WORDS as TABLE_WORDS
from abm.rules.model.declarations import check_declarations, check_environment_name, check_states
from abm.rules.model.draft import Draft
from abm.rules.model.uses import check_layer, check_trait_read, check_uses, need_space


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_model(model: Draft) -> None:
    check_declarations(model)
    for side in () if model.space is None else model.space.formulas:
        with blame("the extent of the grid"):
            check_constant(model, side)
    for species in model.species:
        with blame(f"species '{species}'"):
            _check_species(model, species)
    _check_schedule(model)
    for step in model.steps:
        for number, rule in enumerate(rules_of(step), 1):
            origin = f" at {rule.origin}" if rule.origin else ""
            with blame(cite(step.name, number, rule) + origin):
                _check_rule(model, step, rule)
    for name, group in model.columns.items():
        with blame(f"column '{name}'"):
            _check_group(model, group.everyone)
    _check_aliases(model)


def _check_species(model: Draft, species: Species) -> None:
    check_states(species)
    if species.cycle is not None and species.max_age is not None:
        raise InputError("give it a cycle (year classes) or a max_age (continuous age), not both.")
    lengths = [state.length for state in species.states if isinstance(state, Chain)]
    for constant in (species.cycle, species.max_age, *lengths):
        if isinstance(constant, Expr):
            check_constant(model, constant)
    for name, trait in traits_of(species).items():
        with blame(f"the trait '{name}'"):
            for formula in trait.scale:
                check_constant(model, formula)
            for formula in trait.first_formulas:
                check_constant(model, formula, by_place=True)
    if species.max_age is not None and model.period is not None:
        raise InputError("continuous age runs on the flows' own clock, so leave out period.")


def _check_schedule(model: Draft) -> None:
    names = [step.name for step in model.steps]
    for step in model.steps:
        if not isinstance(step.name, str) or step.name in ("", "start"):
            raise InputError(f"{step.name!r} cannot name a flow or pulse. Choose another name.")
        if names.count(step.name) > 1:
            raise InputError(f"two steps are called '{step.name}'. Rename one.")
    for entry in walk(model.entries):
        constant = entry.times if isinstance(entry, Repeat) else getattr(entry, "length", None)
        if constant is not None:
            with blame("the schedule"):
                check_constant(model, constant)
    if model.continuous and len(list(walk(model.entries))) > 1:
        raise InputError("a flow that shares the schedule with other steps needs a length.")
    for at in model.events:
        with blame(f"the times of '{at.pulse.name}'"):
            for time in at.times:
                check_constant(model, time)
                if time.op == "number" and time.args[0] < 0:
                    raise InputError(f"{time} must be at least 0.")
    if not any(getattr(entry, "record", False) for entry in walk(model.entries)):
        raise InputError("the schedule needs a flow or pulse that is recorded.")
    if model.period is not None and model.continuous:
        raise InputError("period is only for schedules that repeat. Leave it out.")


def _check_aliases(model: Draft) -> None:
    named: dict[str, Expr] = {}
    formulas = [f for step in model.steps for rule in rules_of(step) for f in rule.formulas]
    for part in (part for formula in formulas for part in formula.parts()):
        if part.alias:
            name = part.alias[0]
            taken = name in model.parameters or name in model.by_name or name in model.environments
            if taken or not named.setdefault(name, part).same(part):
                raise InputError(f"'{name}' names a formula and something else. Rename one.")


def _check_range(domain: Domain, formula: Expr) -> None:
    """Refuse a plain number that is out of range. Formulas are watched as the model runs."""
    if formula.op == "number" and not domain.holds(formula.args[0]):
        raise InputError(f"its {domain} must be {domain.words}.")


def _check_rule(model: Draft, step: Flow | Pulse, rule: Rule) -> None:
    if isinstance(step, Flow) and rule.kind not in FLOW_KINDS:
        raise InputError("a flow takes rates. Use at_rate, meets or arrives, or make it a Pulse.")
    if isinstance(step, Pulse) and rule.kind in FLOW_KINDS:
        raise InputError("a pulse takes chances. Use chance, each or immigrates, or use a Flow.")
    actors = rule.actors
    for group in actors:
        _check_group(model, group)
    for litter in rule.litters:
        if litter.mate is not None:
            _check_group(model, litter.mate)
    check_uses(model, rule)
    check_formula(model, rule.rate, actors)
    _check_range(CHANCE if rule.kind == "chance" else RATE, rule.rate)
    if not any(
        (rule.moves, rule.partner_moves, rule.litters, rule.counters, rule.changes, rule.steps)
    ):
        raise InputError("it has no outcome. End it with dies(), becomes(), eats() or leaves().")
    if len(set(rule.counters)) < len(rule.counters):
        raise InputError("it is counted twice in one column. Keep one.")
    if rule.counters and rule.kind == "influx":
        raise InputError(
            "counted() counts what individuals do, and these newcomers come all at once. Record "
            "the pulse, and its row shows how many came."
        )
    if rule.partner_moves and not rule.partner:
        raise InputError("eats() and partner_becomes() need a partner. Start it with meets().")
    if rule.moves and not actors:
        raise InputError("newcomers only arrive. Give what happens to them a rule of its own.")
    if rule.kind == "oldest":
        if rule.subject.species.max_age is None:
            raise InputError(f"'{rule.subject.species}' has no greatest age. Give it a max_age.")
        if any(move.verb != "dies" for move in rule.moves):
            raise InputError("it dies at the greatest age, so it can only leave offspring.")
    for group, moves in zip(actors, (rule.moves, rule.partner_moves), strict=False):
        _check_moves(model, step, group, moves)
    for litter in rule.litters:
        _check_group(model, litter.group, single=True)
        _check_litter(model, litter.law)
    for formula, readable in rule.readings[1:]:
        check_formula(model, formula, readable)


def _check_litter(model: Draft, law: CountLaw) -> None:
    if law.random:
        for domain, formula in law.litter_terms:
            _check_range(domain, formula)
        return
    with blame("a fixed number of offspring (for a random one, use Poisson)"):
        check_constant(model, law.mean)
        if law.mean.op == "number" and not is_count(law.mean.args[0]):
            raise InputError(f"{law.mean} must be a whole number, at least 0.")


def is_count(number: float) -> bool:
    return 0 <= number <= 1e15 and float(number).is_integer()


def _check_moves(model: Draft, step: Flow | Pulse, group: Members, moves: Sequence[Move]) -> None:
    verbs = ["becomes" if move.verb == "advances" else move.verb for move in moves]
    if len(set(verbs)) < len(verbs) or ("dies" in verbs and len(verbs) > 1):
        raise InputError(f"it gives one {group.species} two fates. Keep one.")
    for move in moves:
        if move.target is not None:
            _check_group(model, move.target, single=True)
            if move.target.species != group.species or not move.target.labels[0]:
                raise InputError(
                    f"a {group.species} can only become one of its own states. "
                    "To make another species, use leaves(1, of=...).dies()."
                )
        if move.verb == "advances" and not group.species.states:
            raise InputError(f"'{group.species}' has no states to advance through.")
        if move.verb == "develops" and (group.species.cycle is None or isinstance(step, Flow)):
            raise InputError("develops() is for a species with a cycle, in a pulse.")


def _is_class(species: Species, label: str) -> bool:
    return species.cycle is not None and bool(re.fullmatch(r"adult|juvenile|age\d+", label))


def _check_group(model: Draft, group: Members, single: bool = False) -> None:
    species = group.species
    if species not in model.species:
        remedy = f"Add it to this model's species, or use one of them: {', '.join(model.by_name)}."
        if species.name in model.by_name:
            remedy = f"This model's own '{species}' is defined differently. Use that one."
        raise InputError(f"species '{species}' is from another model. {remedy}")
    known, numbered = state_names(species), [s.name for s in species.states if isinstance(s, Chain)]
    if species.cycle is not None:
        known, numbered = [*known, "adult", "juvenile"], [*numbered, "age"]
    for label in (label for entry in group.labels for label in entry):
        if label not in known and not any(re.fullmatch(rf"{n}\d+", label) for n in numbered):
            if label in traits_of(species):
                raise InputError(f"'{label}' is a trait of '{species}', and not one of its states.")
            raise InputError(f"'{species}' has no state '{label}'. {suggest(label, known)}")
    for entry in group.labels:
        classes = [label for label in entry if _is_class(species, label)]
        if len(classes) > 1 or len(entry) - len(classes) > 1:
            raise InputError(f"nobody is {' and '.join(entry)} at once. For either, join with |.")
    if single and (
        len(group.labels) > 1 or (species.cycle is not None and "juvenile" in group.labels[0])
    ):
        raise InputError(f"'{group}' is several states. Name one.")


def _check_parameter(model: Draft, name: str) -> None:
    if name not in model.parameters:
        raise InputError(f"parameter '{name}' is never declared. {suggest(name, model.parameters)}")


def check_constant(model: Draft, formula: Expr, by_place: bool = False) -> None:
    check_formula(model, formula, [])
    for leaf in formula.leaves():
        varies = leaf.op == "parameter" and model.parameters[leaf.args[0]].options
        if varies or leaf.op not in ("number", "parameter", *["layer"] * by_place):
            also = ", and the place" * (by_place and model.space is not None)
            raise InputError(f"'{formula}' may hold only numbers and numeric parameters{also}.")


def _check_environment(model: Draft, formula: Expr, given_for: tuple[str, ...]) -> None:
    climate = formula.args[0]
    check_environment_name(model, climate.name, given_for)
    if str(model.environments.get(climate.name, formula)) != str(formula):
        raise InputError(f"two different environments are called '{climate.name}'. Rename one.")
    with blame(f"the environment '{climate.name}'"):
        for each in climate.formulas:
            check_constant(model, each)


def check_formula(
    model: Draft,
    formula: Expr,
    actors: Sequence[Members],
    inside: tuple[str, ...] = (),
    own: Mapping[str, Expr] | None = None,
) -> None:
    """Check all that a formula reads, in a rule that acts on `actors`.

    `own` holds the formulas that a user gave in place of some parameters' options.
    """
    op, args = formula.op, formula.args
    if op == "where" and not args[0].is_condition:
        raise InputError(
            f"where() starts with a comparison, not '{args[0]}'. Write one such as x > 0 or x == 1."
        )
    if op not in LEAVES:
        for argument in args[op == "table" :]:
            check_formula(model, argument, actors, inside, own)
    elif op == "environment":
        _check_environment(model, formula, inside)
    elif op == "number" and args[0] != args[0]:
        raise InputError("it holds a NaN. Give a number.")
    elif op == "parameter":
        _check_parameter(model, args[0])
        if args[0] in inside:
            raise InputError(f"'{args[0]}' is defined by itself.")
        if args[0] in model.per_age:
            raise InputError(f"'{args[0]}' has an entry per age. Read it with across().")
        options = model.parameters[args[0]].options.values()
        for option in [own[args[0]]] if own and args[0] in own else options:
            check_formula(model, as_expr(option), actors, (*inside, args[0]), own)
    elif op == "layer":
        check_layer(model, formula)
    elif op in ("trait", "partner_trait"):
        _check_group(model, args[0].everyone if formula.whose is None else formula.whose)
        check_trait_read(formula, actors, "total()" in inside)
    elif op in ("density", "total", *MEANS):
        _check_group(model, args[0])
        if op in MEANS:
            need_space(model, str(formula))
        if "total()" in inside:
            raise InputError("the weight in total() may read only age, traits and parameters.")
        if op == "total":
            check_formula(model, args[1], [args[0]], (*inside, "total()"), own)
    elif op == "across":
        _check_parameter(model, args[0])
        _check_group(model, args[1])
        if args[1].species.cycle is None or args[1].species not in [g.species for g in actors]:
            raise InputError(f"'{formula}' needs a rule that acts on a species with a cycle.")
    elif op not in ("number", "time"):
        species = args[0]
        _check_group(model, species.everyone if formula.whose is None else formula.whose)
        if formula.whose is not None and is_partner(formula.whose, actors):
            raise InputError(
                f"{formula.whose}.age would be the age of the {actors[0]} that it acts on. "
                f"For the one that is met, write {species}.partner_age."
            )
        if species.max_age is None:
            raise InputError(
                f"it reads the age of '{species}', which has none. "
                f"Define it as Species('{species}', max_age=...)."
            )
        if species not in [group.species for group in actors[op.startswith("partner") :]]:
            raise InputError(
                f"it reads {formula}, but acts on no such individual. "
                f"For a sum over ages use {species}.total(...)."
            )
