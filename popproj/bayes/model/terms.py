"""The declaration of a model: count ~ Poisson(exposure * exp(z)), z ~ Normal(terms, sd_cell²)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from popproj.bayes.model.priors import HalfNormal, Normal, Prior, Setting, check_setting
from popproj.numerics.arrays import Floats


@dataclass(frozen=True, init=False)
class Term:
    """One term of a model: a main effect or an interaction, on the scale of log rates.

    A term has a prior for each of its dimensions, and its covariance is the product of theirs. So
    give an unknown standard deviation to only one of them.

    A term is left out if the table lacks one of its dimensions. It is also left out if a dimension
    other than `year` has only one level. One model can therefore serve many tables.

    Parameters
    ----------
    name
        The term's name, which must be unique in its model. Its unknowns are named after it, as in
        `sd_region` or `persistence_time`.
    loading
        Another term, which makes this one bilinear, as in the Lee-Carter model. This term's
        effects are then multiplied by one plus the loading's effects.
    **priors
        The `Prior` along each dimension, given by the dimension's name: `year`, `region`, `sex`,
        `age` or any other that the table has.

    Examples
    --------
    A smooth age pattern for each region:

    >>> from popproj.bayes import HalfNormal, Term, independent, smooth
    >>> term = Term("region_age", region=independent(), age=smooth(HalfNormal(0.3)).centred())
    >>> list(term.priors)
    ['region', 'age']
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
    """A Poisson-lognormal model of a table of events, declared as a sum of terms.

    For each cell of the table::

        count ~ Poisson(exposure * rate)
        log(rate) = intercept + sum of terms + noise
        noise ~ Normal(0, sd_cell²)

    Fit it with `sample`, or return it from the method `model` of a `TableModel`.

    Parameters
    ----------
    terms
        The main effects and interactions.
    sd_cell
        The standard deviation of each cell's own noise, as a number or a prior. With 0, the model
        is a plain Poisson one.
    intercept
        The prior of the overall log rate.
    standard
        A function that takes the edges of the age groups and returns a rate for each group, such
        as `standard_mortality`. The intercept and terms are then departures from its log.
    block
        The dimension that may have many levels. The cost of fitting grows only linearly with
        their number, if every term that has this dimension is just `independent` along it.
    redistributing
        The names of terms that, in forecasts, should only shift events between ages and sexes,
        and leave each region's total alone. Without this, a term such as `age_time` inflates the
        total, because the rates that it raises outweigh those that it lowers.
    priors
        Replacements for the priors of the terms' unknowns, by name, as in `{"sd_region": 0.3}`.
    noise_lasts
        If true, each cell's noise persists into forecasts as much as it has persisted in the past.
        A large cell's forecast then starts from its own latest level.
    dispersed
        If true, the table is tested for counts that vary more than Poisson counts do, as those of
        a weighted sample do. Such counts are given proportionately less weight.

    Examples
    --------
    >>> from popproj.bayes import HalfNormal, Model, Normal, Term
    >>> from popproj.bayes import autoregressive, independent, smooth
    >>> model = Model(
    ...     [
    ...         Term("age", age=smooth(HalfNormal(1), length=15).centred()),
    ...         Term("region", region=independent(HalfNormal(0.5))),
    ...         Term("time", year=autoregressive(HalfNormal(0.1), persistence=0.8)),
    ...     ],
    ...     intercept=Normal(-5, 2),
    ... )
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
