"""The types that the rule language hands back, for annotating functions that build rules."""

from abm.rules.formula.expressions import Expr, Quantity
from abm.rules.language.rule import Rule
from abm.rules.language.species import Individuals

__all__ = ["Expr", "Individuals", "Quantity", "Rule"]
