"""The types that the rule language hands back, for annotating functions that build rules."""

from abm.rules.expressions import Expr, Quantity
from abm.rules.rule import Rule
from abm.rules.species import Individuals

__all__ = ["Expr", "Individuals", "Quantity", "Rule"]
