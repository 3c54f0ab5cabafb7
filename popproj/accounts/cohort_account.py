"""Follows every cohort between the stocks, and finds the net migration that they imply."""

from dataclasses import dataclass

import numpy as np

from popproj.accounts.breaks import Breaks, find_breaks
from popproj.accounts.cohorts import (
    cohort_exposure,
    membership,
    pooled_rates,
    with_national_ages,
)
from popproj.accounts.evidence import AnnualEvidence, Evidence
from popproj.accounts.gross_flows import SIGNS, RecordedCells, net_of
from popproj.accounts.interpolation import StockInterpolator
from popproj.accounts.natural_change import bend_to_survival, standard_death_rates, women_at_risk
from popproj.demography.standards import GIRLS_SHARE
from popproj.numerics.arrays import Booleans, Floats, fill_years, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups

_ROUNDS = 4
_OPEN_AGE = 85
# The usual sex ratio at birth counts as this many children.
_PRIOR_CHILDREN = 50_000


@dataclass(frozen=True)
class CohortAccount:
    """Stocks and events by cohort. Arrays are [year, region, sex, age], or its first two axes.

    `flows` has the deaths, the migration and a group's changes. `first_guesses` has the same before
    they were fitted to the stocks. `cells` says what was recorded of each flow that has a table.
    `implied` is the net migration that the stocks imply, without their `breaks`. `is_evidence` is
    true where the stocks and all tables of migration are known.

    Errors are judged in the age `groups`. `unresolved` is from `StockInterpolator.unresolved`.
    `hidden_errors` have the size and pattern of the stocks' errors that were fitted as migration.
    """

    evidence: AnnualEvidence
    stocks: Floats
    exposure: Floats
    births: Floats
    sex_shares: Floats
    flows: dict[str, Floats]
    first_guesses: dict[str, Floats]
    cells: dict[str, RecordedCells]
    implied: Floats
    breaks: Breaks
    is_evidence: Booleans
    groups: AgeGroups
    unresolved: tuple[Floats, Floats]
    hidden_errors: Floats

    @property
    def migration(self) -> dict[str, Floats]:
        return {name: counts for name, counts in self.flows.items() if name in SIGNS}

    def by_group(self, cells: Floats) -> Floats:
        return np.add.reduceat(cells, self.groups.lower, axis=-1)


def follow_stocks(evidence: Evidence, annual: AnnualEvidence) -> CohortAccount:
    """Find the annual stocks, any births and deaths that are lacking, and the implied migration.

    Events are shared out by the stocks, which in turn follow from the events, so it takes rounds.
    """
    stocks, sex_shares = annual.guess, _estimate_sex_shares(evidence, annual)
    lacks_births, first_births = np.isnan(annual.births), _guess_births(annual, sex_shares)
    interpolator = StockInterpolator(
        annual.stocks, stocks, lacks_births.mean(axis=1) > 0.5, annual.rounding_variance
    )
    inner = (age for age in annual.ages.coarsened(5).lower if age <= _OPEN_AGE)
    groups, losses = AgeGroups((*inner, AGE_LIMIT)), None
    for _ in range(_ROUNDS if annual.lacks_deaths or not annual.is_annual else 1):
        exposure = cohort_exposure(stocks)
        people = with_national_ages(exposure)
        flows, cells = {}, {}
        for name, flow in annual.flows.items():
            flows[name], cells[name] = flow.by_cohort(people)
        if "deaths" not in flows:
            flows["deaths"] = people * standard_death_rates(len(people), evidence.history.sexes)
        if losses is not None and annual.lacks_deaths:
            flows["deaths"] = _infer_deaths(flows["deaths"], losses, exposure, annual, cells)
        recorded = net_of({name: flows[name] for name in flows if name in SIGNS})
        gains = recorded - flows["deaths"]
        if "subgroup_in" in flows:
            gains += flows["subgroup_in"] - flows["subgroup_out"]
        gains[..., 0] += first_births[..., None] * sex_shares
        stocks, missing, more_births = interpolator.reconcile(gains)
        missing = _replace_unknown_years(missing, people, annual.has_stocks)
        breaks = find_breaks(missing, exposure, np.array(annual.spans), membership(groups.edges))
        missing = missing - breaks.jumps
        losses = flows["deaths"] - missing
    births = np.maximum(first_births + lacks_births * more_births.sum(axis=2) / sex_shares.sum(), 0)
    missing[..., 0] += more_births - (births - first_births)[..., None] * sex_shares
    is_evidence = annual.has_stocks & (np.array(annual.years.labels) >= evidence.since)[:, None]
    for name in cells.keys() & SIGNS:
        is_evidence = is_evidence & cells[name].is_known
    return CohortAccount(
        evidence=annual,
        stocks=np.maximum(stocks, 0),
        exposure=cohort_exposure(stocks),
        births=births,
        sex_shares=sex_shares,
        flows=flows,
        first_guesses=dict(flows),
        cells=cells,
        implied=recorded + missing,
        breaks=breaks,
        is_evidence=is_evidence,
        groups=groups,
        unresolved=interpolator.unresolved(membership(groups.edges)),
        hidden_errors=np.zeros(missing.shape),
    )


def _estimate_sex_shares(evidence: Evidence, annual: AnnualEvidence) -> Floats:
    """Each sex's share of births. If no table gives it, the youngest children do."""
    sexes, girls = evidence.history.sexes, evidence.girls_share
    if girls is None and len(sexes) > 1:
        children = annual.guess[-5:, ..., :2].sum(axis=(0, 1, 3))
        girls = (children[0] + _PRIOR_CHILDREN * GIRLS_SHARE) / (children.sum() + _PRIOR_CHILDREN)
    girls = GIRLS_SHARE if girls is None else girls
    return np.array([girls if sex == "female" else 1 - girls for sex in sexes])


def _guess_births(annual: AnnualEvidence, sex_shares: Floats) -> Floats:
    """The births, [year, region], with a first guess where none are recorded.

    The guess uses the nearest year's fertility or, failing that, the ratio of children to women.
    """
    women = women_at_risk(annual.guess)
    guess = fill_years(ratio(annual.births, women, np.nan)) * women
    children = annual.guess[..., :5].mean(axis=-1).sum(axis=2) / sex_shares.sum()
    guess = np.where(np.isnan(guess), pooled_rates(children[1:], women, 0) * women, guess)
    return np.where(np.isnan(annual.births), guess, annual.births)


def _replace_unknown_years(gains: Floats, people: Floats, has_stocks: Booleans) -> Floats:
    """Where a region's stocks are unknown, take its own rates of other years or the country's."""
    if has_stocks.all():
        return gains
    known = has_stocks[..., None, None]
    regional, national = (pooled_rates(gains * known, people * known, axis) for axis in (0, 1))
    rates = np.where(known.any(axis=0), regional, national)
    return np.where(known, gains, rates * people)


def _infer_deaths(
    guess: Floats,
    losses: Floats,
    exposure: Floats,
    annual: AnnualEvidence,
    cells: dict[str, RecordedCells],
) -> Floats:
    """Adjust the deaths to the cohorts' `losses`, keeping whatever a table records of them."""
    recorded, ages = cells.get("deaths"), annual.ages.coarsened(5)
    bent = bend_to_survival(guess, losses, exposure, ages, has_totals=recorded is not None)
    if recorded is None:
        return bent
    if not annual.is_free("deaths"):
        return np.where(recorded.is_known[..., None, None], guess, bent)
    return bent * recorded.scale(bent, recorded.totals(guess))
