"""Sets up the cases of a backtest: which models are compared, and on which years."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from popproj.components.discovery import model_names
from popproj.demography.history import TABLES_OF
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.evaluation.baselines import LastRates
from popproj.evaluation.point_forecasts import (
    HAMILTON_PERRY,
)
from popproj.evaluation.rivals import Rival
from popproj.evaluation.scorer import BacktestCase
from popproj.evaluation.targets import (
    BacktestTarget,
    build_population_target,
)
from popproj.inputs.loading import Inputs, ModelSpec
from popproj.tables.ages import AgeGroups

CONFIGURED = "configured"
# The baselines that hold rates constant, with the number of years over which each pools them.
_CONSTANT_RATES = {"last_rates": 1, "pooled_rates": 5}
# The other baselines came after 0.2.0, so a user's model may have their labels and replace them.
_RESERVED_LABELS = {CONFIGURED, "last_rates", "hamilton_perry"}

Models = Sequence[str] | Mapping[str, Mapping[str, Any]]


def resolve_models(models: Models, components: list[str]) -> dict[str, Mapping[str, Any]]:
    """Map each model's label to its overrides. The configured model comes first, and has none."""
    if not isinstance(models, Mapping):
        models = {text: _parse_model_option(text, components) for text in models}
    if taken := sorted(models.keys() & _RESERVED_LABELS):
        raise refuse("the models", f"the label {taken[0]!r} is taken", "Choose another")
    return {CONFIGURED: {}, **models}


def _parse_model_option(text: str, components: list[str]) -> dict[str, Any]:
    """Turn `NAME` or `COMPONENT=NAME` into overrides that select that model."""
    component, _, name = text.rpartition("=")
    if component and component not in components:
        raise refuse("--model", f"{component!r} is not scored", suggestion(component, components))
    installed = {
        candidate: model_names(candidate)
        for candidate in ([component] if component else components)
    }
    if not (matching := [candidate for candidate, names in installed.items() if name in names]):
        remedy = suggestion(name, {known for names in installed.values() for known in names})
        raise refuse("--model", f"no model of {listing(list(installed))} is {name!r}", remedy)
    # The whole section is replaced, since the configured model's options are not this one's.
    return {candidate: {"model": name} for candidate in matching}


def check_rivals(rivals: list[Rival], models: Collection[str], is_projection: bool) -> None:
    """Refuse rivals if no population is projected, or if a model has the label of one."""
    if rivals and not is_projection:
        remedy = "Remove --component, and give the tables that a projection needs"
        raise refuse("--rival", "this backtest projects no population to compare it with", remedy)
    if taken := sorted(
        {rival.label for rival in rivals} & {*models, *_CONSTANT_RATES, *HAMILTON_PERRY}
    ):
        raise refuse("--rival", f"the label {taken[0]!r} is taken", "Choose another")


def select_held_out_years(
    targets: Mapping[str, BacktestTarget], origin: int, horizon: int, step: int
) -> dict[str, tuple[int, ...]]:
    """Select the years to score from one origin, for each target that has any.

    A population is scored only at the end of a projection step.
    """
    years = {
        name: tuple(
            year
            for year in target.held_out_years(origin, horizon)
            if not target.is_stock or (year - origin) % step == 0
        )
        for name, target in targets.items()
    }
    if not any(years.values()):
        fault = f"the tables have no year to score within {horizon} years of {origin}"
        raise refuse("--origin", fault, "Choose an earlier origin, or a longer --horizon")
    return {name: target_years for name, target_years in years.items() if target_years}


def choose_dates(
    targets: Mapping[str, BacktestTarget],
    years: Mapping[str, tuple[int, ...]],
    origin: int,
    step: int,
) -> dict[str, int]:
    """The base and end years of a projection that covers these held-out `years` in whole steps."""
    span = 1 + max(targets[name].horizon(scored[-1], origin) for name, scored in years.items())
    return {"base_year": origin, "end_year": origin + span + -span % step}


def list_cases(
    inputs: Mapping[str, Inputs], years: dict[str, tuple[int, ...]], log: ValidationLog
) -> list[BacktestCase]:
    """One origin's cases: one for each label of `inputs`, and then those of constant rates."""
    compared = dict(inputs)
    for label, pooled_years in _CONSTANT_RATES.items():
        compared.setdefault(label, _with_constant_rates(inputs[CONFIGURED], pooled_years))
    return [
        BacktestCase(label, each, years, _build_scored_population(each, years, log))
        for label, each in compared.items()
    ]


def _with_constant_rates(inputs: Inputs, years: int) -> Inputs:
    """Hold the rates of the last so many years. A component with no table keeps its model."""
    specs = {
        component: ModelSpec(LastRates(years), "the last rates")
        if inputs.history.tables.keys() & TABLES_OF[component]
        else spec
        for component, spec in inputs.specs.items()
    }
    return replace(inputs, specs=specs, incomplete={})


def _build_scored_population(
    inputs: Inputs, years: Mapping[str, tuple[int, ...]], log: ValidationLog
) -> BacktestTarget | None:
    """The population as a target, on the origin's stock date. None if it is not scored."""
    settings, past = inputs.config.projection, inputs.history.population
    if past is None or not (scored := years.get("population")):
        return None
    table = inputs.tables["population"]
    if moved := [repr(table.dates[year].label) for year in scored if year in table.dates]:
        message = (
            f"to be scored from {settings.base_year}, the stocks of {listing(moved)} are moved "
            "along their cohorts to its stock date"
        )
        log.warn(table.source, message)
    ages = AgeGroups.regular(settings.step, settings.max_age)
    return build_population_target(table, past, scored, ages)
