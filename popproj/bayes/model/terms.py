"""The declaration of a model: count ~ Poisson(exposure * exp(z)), z ~ Normal(terms, sd_cell²)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from popproj.bayes.model.priors import HalfNormal, Normal, Prior, Setting, check_setting
from popproj.numerics.arrays import Floats


@dataclass(frozen=True, init=False)
class Term:
    """Effects over some dimensions, whose covariance is the product of each dimension's prior.

    With a `loading`, the term is bilinear: its effects are multiplied by one plus the loading's.
    A term is left out if the table lacks one of its dimensions, or has one level of one besides
    `year`.
    """

    name: str
    priors: Mapping[str, Prior]
    loading: "Term | None"

    def __init__(self, name: str, /, *, loading: "Term | None" = None, **priors: Prior) -> None:
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "priors", priors)
        object.__setattr__(self, "loading", loading)


@dataclass(frozen=True)
class Model:
    """An intercept and terms on the scale of log rates.

    `standard` gives rates for the age groups between given edges; the terms are then departures
    from it. The cost of sampling is linear in the levels of `block`, as long as the terms that have
    it are plainly `independent` along it. `priors` replaces the priors of hyperparameters, by name.

    In forecasts, the terms named as `redistributing` shift events between ages and sexes and leave
    each region's total alone. Otherwise the rates that they raise outweigh those that they lower.

    If `noise_lasts`, each cell's noise persists into forecasts as much as it has persisted in the
    past. If `dispersed`, counts that vary more than Poisson counts, as a weighted sample's do, are
    given proportionately less weight.
    """

    terms: Sequence[Term]
    sd_cell: Setting = HalfNormal(0.2)
    intercept: Normal = Normal(0.0, 10.0)
    standard: Callable[[Floats], Floats] | None = None
    block: str = "region"
    redistributing: Sequence[str] = ()
    priors: Mapping[str, Setting] = field(default_factory=dict)
    noise_lasts: bool = False
    dispersed: bool = False

    def __post_init__(self) -> None:
        if self.sd_cell != 0:
            check_setting("sd", self.sd_cell)
