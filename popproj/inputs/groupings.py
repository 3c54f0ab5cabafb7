"""Builds the tables by which results are added up: age groups, headship and other rates by age."""

import polars as pl

from popproj.config.results_section import ResultsSettings
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing, refuse
from popproj.inputs.age_rates import AgeRates, read_headship, read_participation_rates
from popproj.inputs.loading import Inputs
from popproj.tables.ages import AgeGroups, parse_age
from popproj.tables.grid import Grid, shape_of


def build_grouping_tables(
    inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> dict[str, pl.DataFrame]:
    """Build `age_groups` and, if their rates are given, `headship` and `participation_rates`.

    `inputs` lack any special population, which heads no households.
    """
    settings, section = inputs.config.results, f"{inputs.config.source} [results]"
    ages, tables, parts = base.stored_ages(settings.age_width), {}, []
    with log.catching():
        tables["age_groups"] = _build_age_groups(settings, ages, section)
    with log.catching():
        if headship := read_headship(inputs, base, log):
            tables["headship"] = _tabulate_rates(headship, settings, base)
    for name in settings.rates:
        with log.catching():
            rates = read_participation_rates(name, inputs, base, log)
            parts.append(_tabulate_rates(rates, settings, base).with_columns(name=pl.lit(name)))
    log.raise_problems()
    return tables | ({"participation_rates": pl.concat(parts)} if parts else {})


def _build_age_groups(settings: ResultsSettings, ages: AgeGroups, section: str) -> pl.DataFrame:
    """List the stored ages in each age group.

    The default is five-year groups. Groups that the user names may overlap.
    """
    rows = []
    for name, label in (
        settings.age_groups or {label: label for label in ages.coarsened(5).labels}
    ).items():
        bounds = parse_age(label)
        if bounds is None or not set(bounds) <= set(ages.edges):
            remedy = f'Write "0-14" or "65+", in whole groups of {listing(ages.labels)}'
            raise refuse(section, f"age group {name} = {label!r} is not valid", remedy)
        rows += [(name, age) for age in ages.lower if bounds[0] <= age < bounds[1]]
    return pl.DataFrame(rows, schema={"age_group": pl.String, "age": pl.Int32}, orient="row")


def _tabulate_rates(
    rates: AgeRates, settings: ResultsSettings, base: BasePopulation
) -> pl.DataFrame:
    """Give a rate to every stored cell."""
    years, ages = settings.years(base), base.stored_ages(settings.age_width)
    labels = {"year": years, "region": base.regions, **base.strata.labels, "age": ages.lower}
    return Grid(labels, rates.select(years, ages).reshape(shape_of(labels))).to_frame()
