"""All the laws."""

from abm.rules.laws.choice import Choice
from abm.rules.laws.continuous import Beta, Gamma, LogNormal, Normal, Uniform
from abm.rules.laws.discrete import Binomial, Fixed, NegativeBinomial, Poisson, Rounded
from abm.rules.laws.law import CountLaw, Law

# Kernels know each of these by its place.
COUNT_LAWS: tuple[type[CountLaw], ...] = (
    Fixed, Poisson, Binomial, NegativeBinomial, Choice, Rounded
)  # fmt: skip
# Those that users can name.
_NAMED: tuple[type[Law], ...] = (*COUNT_LAWS[1:-1], Normal, Gamma, Beta, LogNormal, Uniform)
LAWS = {law.__name__: law for law in _NAMED}
