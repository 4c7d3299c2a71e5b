"""Refuses the uses of places and traits that mean nothing, or that would have no effect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr
from abm.rules.language.clauses import Changes, Members
from abm.rules.language.network import Network
from abm.rules.language.rule import Rule
from abm.rules.language.species import Species, is_partner, overlap, state_names, traits_of
from abm.rules.laws.law import Law
from abm.rules.model.draft import Draft


def need_space(model: Draft, word: str) -> None:
    if model.space is None:
        raise InputError(
            f"{word} needs places. Give the model a space, as in space=abm.Grid(9, 9)."
        )


def check_layer(model: Draft, layer: Expr) -> None:
    need_space(model, str(layer))
    space, name = model.space, layer.args[0]
    assert space is not None
    if name not in space.readable:
        raise InputError(f"the space has no layer '{name}'. {suggest(name, space.readable)}")
    if isinstance(space, Network):
        for place in np.flatnonzero(~np.isfinite(space.layers[name].values))[:1]:
            raise InputError(
                f"it reads {layer}, but the place '{space.names[place]}' has no finite value of "
                "it. Give every place one."
            )


def _check_known(species: Species, name: str, besides: Sequence[str] = ()) -> None:
    if name not in (traits := list(traits_of(species))):
        remedy = f'Declare it, as in Species("{species}", traits={{"{name}": abm.Trait(0, 1)}}).'
        remedy = suggest(name, [*traits, *besides]) if traits else remedy
        raise InputError(f"'{species}' has no trait '{name}'. {remedy}")


def check_trait_read(trait: Expr, actors: Sequence[Members], in_total: bool) -> None:
    """`actors` are the individual and then its partner or mate, or the one that a total weighs."""
    species, name = trait.args
    _check_known(species, name, [f"{state}.density" for state in state_names(species)])
    partners = trait.op == "partner_trait"
    if species not in [group.species for group in actors[partners:]]:
        if in_total:
            raise InputError(
                f"the weight in total() reads {trait}, but can read only the {actors[0].species} "
                "that it weighs. For a rate that depends on both of a pair, use meets()."
            )
        if partners and len(actors) < 2:
            raise InputError(
                f"it reads {trait}, but has no partner. Start it with meets(); or read a mate, "
                "within leaves(..., mate=...)."
            )
        raise InputError(
            f"it reads {trait}, but acts on no such {'partner' if partners else 'individual'}. "
            f"For a sum over them all use {species}.total(...)."
        )
    if (whose := trait.whose) is not None:
        if is_partner(whose, actors):
            raise InputError(
                f"{whose}.{name} would be the {name} of the {actors[0]} that it acts on. "
                f"For its partner or mate, write {species}.partner_{name}."
            )
        if not any(overlap(whose, group) for group in actors):
            raise InputError(
                f"it reads {whose}.{name}, but acts on no {whose}. Write {species}.{name} for "
                f"its own, or {whose}.total(...) for a sum over them."
            )


def _check_changes(species: Species, changes: Changes) -> None:
    names = [name for name, _ in changes]
    for name, value in changes:
        _check_known(species, name)
        if names.count(name) > 1:
            raise InputError(f"it sets {name} twice. Keep one.")
        if isinstance(value, Law):
            value.map(lambda a: a.args[0] if a.op == "number" else a).check()
        elif value.op == "number" and np.isinf(value.args[0]):
            raise InputError(f"{name} = {value}: a new value must be finite.")


def check_uses(model: Draft, rule: Rule) -> None:
    """Of the outcomes of a rule. What its formulas read is checked with them."""
    if rule.steps:
        need_space(model, "disperses()")
    if rule.nearby or any(litter.nearby for litter in rule.litters):
        need_space(model, "nearby=True")
    if rule.changes or rule.steps:
        word = "sets()" if rule.changes else "disperses()"
        if not rule.actors:
            raise InputError(
                f"newcomers only arrive, so {word} has nobody to act on. They come to every place, "
                "and take each trait's start."
            )
        if rule.kind == "oldest" or any(move.verb == "dies" for move in rule.moves):
            raise InputError(
                f"the {rule.subject.species} dies, so {word} would have no effect. For its "
                "newborns, write leaves(..., nearby=True) or leaves(..., trait=value)."
            )
    _check_changes(rule.subject.species, rule.changes)
    if len(rule.steps) > 1:
        raise InputError("it disperses twice. Keep one; in a pulse, a second rule adds a step.")
    for weight in rule.steps:
        if weight.op == "number" and not 0 < weight.args[0] < np.inf:
            raise InputError(f"towards = {weight}: a weight must be finite and above 0 somewhere.")
        for leaf in weight.leaves() if rule.partner else ():
            other = leaf.op in ("age", "trait") and leaf.args[0] != rule.subject.species
            if other or leaf.op.startswith("partner_"):
                raise InputError(
                    f"towards reads {leaf}, but can read only the one that moves, and the places."
                )
    for litter in rule.litters:
        _check_changes(litter.group.species, litter.traits)
        if litter.mate is not None and rule.partner is not None:
            raise InputError("the one that is met is its partner already. Leave out the mate.")
        if litter.mate is not None and not rule.actors:
            raise InputError("newcomers have no parent, and so no mate. Leave it out.")
