"""The forecasts of a backtest that have no uncertainty: Hamilton-Perry's, and the user's rivals."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from popproj.errors import ValidationLog, refuse
from popproj.evaluation.baselines import hamilton_perry
from popproj.evaluation.rivals import Rival
from popproj.evaluation.scorer import BacktestCase, score_draws
from popproj.evaluation.targets import to_five_year_groups
from popproj.store.layout import SUMMARY_NAME
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid

# The labels of the two Hamilton-Perry baselines, and whether each is constrained to totals.
HAMILTON_PERRY = {"hamilton_perry": False, "constrained_hamilton_perry": True}


class PointForecast(NamedTuple):
    """One projected population from a case's origin."""

    case: BacktestCase
    label: str
    people: Grid

    def score(self) -> Iterator[pl.DataFrame]:
        """Yield its rows of `held_out`, in the years and cells that it has."""
        stocks, labels = self.case.stocks, self.people.labels
        assert stocks is not None
        target = replace(stocks, observed=stocks.observed.sum_to(labels))
        draws = Grid({"trajectory": (1,), **labels}, self.people.values[None])
        case = replace(self.case, years={"population": labels["year"]})
        return score_draws(case, self.label, "population", target, draws)


def list_point_forecasts(
    case: BacktestCase, rivals: list[Rival], models: Collection[str], log: ValidationLog
) -> Iterator[PointForecast]:
    """Yield Hamilton-Perry's populations from a case's origin, and the rivals'."""
    settings, past = case.inputs.config.projection, case.inputs.history.population
    origin = settings.base_year
    rivals = [rival for rival in rivals if rival.origin == origin]
    if case.stocks is None or past is None:
        for rival in rivals:
            fault = f"no later population is scored from {origin}"
            raise refuse(rival.table.source, fault, "Choose a longer --horizon, or leave it out")
        return
    observed, years = case.stocks.observed, case.years["population"]
    for rival in rivals:
        yield PointForecast(case, rival.label, rival.on_cells_of(observed, years, log))
    past = to_five_year_groups(past, AgeGroups.regular(settings.step, settings.max_age).edges)
    for label, is_constrained in HAMILTON_PERRY.items():
        if not (people := hamilton_perry(past, origin, years, is_constrained=is_constrained)):
            log.warnings.append(
                f"Hamilton-Perry is not scored from {origin}: it needs the population of "
                f"{origin - 5}, in five-year groups. Compare it by base_year only."
            )
        elif label not in models:
            edges = AgeGroups.from_labels(observed.labels["age"]).edges
            yield PointForecast(case, label, to_five_year_groups(people, edges))


def warn_of_unequal_years(
    cases: list[BacktestCase], points: list[PointForecast], log: ValidationLog
) -> None:
    """Warn of each rival whose mean scores are of fewer years than one model's `cases`."""
    scored = sum(len(case.years.get("population", ())) for case in cases)
    for label in dict.fromkeys(label for _, label, _ in points if label not in HAMILTON_PERRY):
        if sum(len(people.labels["year"]) for _, each, people in points if each == label) < scored:
            log.warnings.append(
                f"{label!r} lacks some of the origins or years. To compare it on the same figures, "
                f"see the first table of {SUMMARY_NAME}."
            )
