"""Finds stocks and deaths whose sexes are exchanged.

Everywhere more boys are born than girls, and nearly everywhere men die sooner. Migration can make
any ratio at working ages, but only ever a large excess of men.
"""

from dataclasses import dataclass

import numpy as np

from popproj.errors import listing
from popproj.inputs.plausibility.comparison import Comparison
from popproj.inputs.plausibility.stock_counts import STOCK_AXES
from popproj.numerics.arrays import Booleans, Floats, Integers, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

# The mean and the standard deviation, among countries, of the logarithm of males over females.
_CHILDREN = (0.04, 0.025)
_OLD = (-0.35, 0.28)
_MIN_LOG_ODDS = 5.0
# One region of thousands can be odd by chance.
_MIN_LOG_ODDS_OF_REGION = 7.5
_MAX_MALE_TO_FEMALE_MORTALITY = 0.87


@dataclass(frozen=True)
class Exchange:
    """Evidence of exchanged sexes. `years` or `regions` are those affected, if not all are."""

    evidence: str
    years: tuple[int, ...] = ()
    regions: tuple[str, ...] = ()


def find_exchanged_stocks(stock: Grid, rounding: float) -> Exchange | None:
    """Judge stocks by the sexes of children and of the old, and each year by the one before."""
    if len(stock.labels.get("sex", ())) != 2 or "age" not in stock.labels:
        return None
    lower = np.array(AgeGroups.from_labels(stock.labels["age"]).lower)
    people = stock.along(STOCK_AXES)
    people = np.where(np.isnan(people).any(axis=2, keepdims=True), 0.0, people)
    has_people = people.any(axis=(1, 2, 3))
    people, years = people[has_people], np.array(stock.labels["year"])[has_people]
    if not len(years):
        return None
    old_age = int(lower[lower >= min(75, max(lower[-1], 60))].min(initial=999))
    bands = np.array([lower < 15, (lower >= 20) & (lower < 50), lower >= old_age], dtype=float).T
    counts = people @ bands
    variances = (people + rounding**2 / 6 * (people > 0)) @ bands
    odds = _log_odds(counts.sum(axis=1), variances.sum(axis=1))

    def describe(cells: Floats) -> str:
        females, males = cells.reshape(-1, 2, 3).sum(axis=0)
        names = ("under 15", "at ages 20-49", f"at ages {old_age}+")
        figures = zip(100 * ratio(males, females), names, strict=True)
        return ", ".join(f"{figure:.0f} {name}" for figure, name in figures if figure)

    usual = "where about 105 under 15 and well below 100 among the old are usual"
    signs = _follow_reversals(people, lower)
    if (signs < 0).any():
        # If the ratios do not tell which years are wrong, it is likely to be the fewer.
        wrong = signs * (odds @ signs - signs.mean() - 1e-9) > 0
        evidence = (
            f"males per 100 females are {describe(counts[wrong])}, "
            f"but in the other years {describe(counts[~wrong])}"
        )
        return Exchange(evidence, tuple(years[wrong].tolist()))
    if np.median(odds) > _MIN_LOG_ODDS:
        return Exchange(f"males per 100 females are {describe(counts)}, {usual}")
    is_odd = _log_odds(counts[-1], variances[-1]) > _MIN_LOG_ODDS_OF_REGION
    if is_odd.any() and odds[-1] < -_MIN_LOG_ODDS:
        regions = tuple(np.array(stock.labels["region"])[is_odd].tolist())
        evidence = f"in {years[-1]}, males per 100 females are {describe(counts[-1, is_odd])}"
        return Exchange(f"{evidence}, {usual}", regions=regions)
    return None


def _log_odds(counts: Floats, variances: Floats) -> Floats:
    """The log odds that sexes are exchanged, from [..., sex, children or workers or the old]."""
    logs = np.log(counts + 1e-9)
    children, workers, old = np.moveaxis(logs[..., 1, :] - logs[..., 0, :], -1, 0)
    noise = np.moveaxis(ratio(variances, counts**2, np.inf).sum(axis=-2), -1, 0)
    # No band decides alone, for each is odd somewhere.
    from_children = np.clip(-2 * _CHILDREN[0] * children / (_CHILDREN[1] ** 2 + noise[0]), -6, 4.8)
    from_old = np.clip(-2 * _OLD[0] * old / (_OLD[1] ** 2 + noise[2]), -6, 4.8)
    # Where most workers are immigrant men, old men can outnumber old women too.
    is_skewed = abs(workers) > np.log(1.35) + 3 * np.sqrt(noise[1])
    from_adults = np.where(is_skewed, -3 * np.sign(workers), from_old)
    # A made-up table may have fewer males than females by one factor at every age.
    is_uniform = np.maximum(abs(children - old), abs(children - workers)) < 0.01
    return np.where(is_uniform, 0.0, from_children + from_adults)


def _follow_reversals(people: Floats, lower: Integers) -> Floats:
    """Give each year 1 or -1. The sign changes wherever the sexes seem to change places."""
    starts = np.unique(lower // 15, return_index=True)[1]
    banded = np.add.reduceat(people, starts, axis=-1)
    # The nation is added as a region, for its small regions alone may show only chance.
    banded = np.concatenate([banded, banded.sum(axis=1, keepdims=True)], axis=1)
    excess = ratio(banded[:, :, 1] - banded[:, :, 0], np.sqrt(banded.sum(axis=2)))
    excess = excess.reshape(len(excess), -1)
    signs, last = np.ones(len(excess)), 0
    for year in range(1, len(excess)):
        agreement = excess[year] @ excess[last]
        size = np.linalg.norm(excess[year]) * np.linalg.norm(excess[last])
        is_reversed = agreement < -max(0.6 * float(size), 20 + 4 * np.sqrt(excess.shape[1]))
        signs[year] = -signs[last] if is_reversed else signs[last]
        last = year if excess[year].any() else last
    return signs


def find_exchanged_deaths(deaths: Events, comparison: Comparison) -> Exchange | None:
    """Judge deaths by the ratio of men's rates to women's, at equal ages."""
    if len(deaths.labels.get("sex", ())) != 2:
        return None
    counts, standard = comparison.counts * deaths.interval, comparison.standard_deaths(deaths)
    if "age" in deaths.labels:
        # Children differ little. Old women are so many that exchanged deaths can look right.
        lower = np.array(deaths.ages.lower)
        if (is_adult := (lower >= 15) & (lower < 65)).any():
            counts, standard = counts[..., is_adult], standard[..., is_adult]
    # Mantel and Haenszel's ratio of rates, as [period, sex].
    weights = ratio(standard[:, ::-1], standard.sum(axis=1, keepdims=True))
    weighted, totals = (counts * weights).sum(axis=2), counts.sum(axis=2)

    def is_low(weighted: Floats, totals: Floats, limit: float) -> Booleans:
        noise = np.sqrt(ratio(np.ones(1), totals, np.inf).sum(axis=-1))
        rates = ratio(weighted[..., 1], weighted[..., 0], 1.0)
        return np.asarray((rates < limit) & (rates < 1.2 * np.exp(-4 * noise)))

    wrong = is_low(weighted, totals, _MAX_MALE_TO_FEMALE_MORTALITY)
    is_right = is_low(weighted[:, ::-1], totals, _MAX_MALE_TO_FEMALE_MORTALITY)
    if not is_right.any() and is_low(weighted.sum(0), totals.sum(0), _MAX_MALE_TO_FEMALE_MORTALITY):
        wrong[:] = True
    if not wrong.any():
        return None
    females, males = weighted[wrong].sum(axis=0)
    evidence = (
        f"men's death rates are {males / females:.2f} times women's at the same ages, "
        "where 1.1 to 2.5 is usual"
    )
    return Exchange(evidence, () if wrong.all() else tuple(comparison.years[wrong].tolist()))


def describe_exchange(exchange: Exchange) -> str:
    """Word the evidence, with a remedy."""
    if affected := exchange.years or [*map(repr, exchange.regions)]:
        return (
            f"the sexes look exchanged in {listing(affected)}: {exchange.evidence}. "
            "Exchange them in those rows"
        )
    return (
        f"the sexes look exchanged: {exchange.evidence}. Correct the file, or exchange "
        'its labels as in labels.sex = { male = "female", female = "male" }'
    )


def undo_exchange(stock: Grid, exchange: Exchange) -> Grid:
    """Exchange the sexes back, so that the deaths are not blamed for the stocks' fault."""
    is_wrong = np.ones(1, dtype=bool)
    for name, affected in (("year", exchange.years), ("region", exchange.regions)):
        if affected:
            levels = stock.labels[name]
            marks = Grid({name: levels}, np.isin(levels, affected).astype(float))
            is_wrong = marks.along(stock.labels) > 0
    mirrored = np.flip(stock.values, axis=list(stock.labels).index("sex"))
    return Grid(stock.labels, np.where(is_wrong, mirrored, stock.values))
