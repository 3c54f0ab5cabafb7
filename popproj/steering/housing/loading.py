"""Reads the section [housing], and checks before any fitting that its plans can be followed."""

from dataclasses import replace

import numpy as np

from popproj.config.housing_section import HousingSettings
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing, refuse
from popproj.inputs.age_rates import read_headship
from popproj.inputs.housing_counts import read_housing_counts
from popproj.inputs.loading import Inputs
from popproj.numerics.arrays import Floats
from popproj.steering.housing.led_projection import HousingSteering, find_led_share
from popproj.steering.housing.occupancy import OccupancyModel
from popproj.steering.housing.plans import DwellingPlans
from popproj.tables.schemas import MIGRATION_COMPONENTS

# People per dwelling outside the first range are suspect, and outside the second impossible.
_USUAL_OCCUPANCY, _POSSIBLE_OCCUPANCY = (1.0, 7.0), (0.05, 20.0)


def load_housing(
    inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> HousingSteering | None:
    """Read any dwellings. `inputs` lack the special population, which occupies none."""
    config, stocks = inputs.config, inputs.history.population
    if config.housing.dwellings is None:
        # Scenarios may bring their own dwellings to these settings.
        if not config.scenarios and replace(config.housing, households=None) != HousingSettings():
            fault = "it has settings for dwellings, but no dwellings"
            log.problem(f"{config.source} [housing]", fault, 'Add dwellings = "FILE"')
        return None
    assert stocks is not None
    people = stocks.select("year", base.years[:1]).values[0].sum(axis=(1, 2))
    plans = DwellingPlans.of(read_housing_counts("dwellings", config, base.regions, log), base, log)
    _check_occupancy(plans, people, base, log)
    if plans.covered.any():
        _check_migration(inputs, base)
    _describe_plans(plans, base, log)
    if config.housing.keep_national_total:
        _warn_of_scaled_plans(plans, people, log)
    # The messages about headship rates come with the table `headship`.
    headship = read_headship(inputs, base, ValidationLog())
    model = OccupancyModel.fit(plans, headship, inputs, base)
    return HousingSteering(config.housing, model, headship is not None)


def _check_occupancy(
    plans: DwellingPlans, people: Floats, base: BasePopulation, log: ValidationLog
) -> None:
    problems, unusual, new = ValidationLog(), [], []
    for index, stock in zip(plans.indices, plans.counts, strict=True):
        region, residents = base.regions[index], people[index]
        if residents < 1:
            new.append(repr(region))
            continue
        occupancy = residents / stock.opening if stock.opening else np.inf
        if not _POSSIBLE_OCCUPANCY[0] <= occupancy <= _POSSIBLE_OCCUPANCY[1]:
            fault = (
                f"{region!r} has {stock.opening:,.6g} dwellings for {residents:,.0f} people in "
                f"{base.years[0]}"
            )
            remedy = "Give the whole stock, and not thousands or the year's new dwellings"
            problems.problem(plans.source, fault, remedy, [stock.rows[abs(stock.times).argmin()]])
        elif not _USUAL_OCCUPANCY[0] <= occupancy <= _USUAL_OCCUPANCY[1]:
            unusual.append(f"{region!r} ({occupancy:.3g})")
    problems.raise_problems()
    if len(new) == len(plans.indices):
        fault = f"nobody lives in {listing(new)} yet, so its people per dwelling are unknown"
        remedy = f"Add the dwellings of a similar region in {base.years[0]}, to take them from"
        raise refuse(plans.source, fault, remedy)
    if new:
        message = f"nobody lives in {listing(new)} yet, so it takes the people per dwelling"
        log.warn(plans.source, f"{message} of the table's other regions")
    if unusual:
        message = f"people per dwelling are unusual in {listing(unusual)}"
        log.warn(plans.source, f"{message}, and new dwellings will have as many")


def _check_migration(inputs: Inputs, base: BasePopulation) -> None:
    config, section = inputs.config, f"{inputs.config.source} [housing]"
    components = inputs.specs.keys() & MIGRATION_COMPONENTS
    if config.projection.formula == "rogers":
        fault = "Rogers's formula cannot be led by dwellings"
        raise refuse(section, fault, 'Use formula = "exponential"')
    if not components:
        fault = "dwellings are filled by migration, and this projection has none"
        remedy = "Give tables or rates of migration, or an earlier population to infer it from"
        raise refuse(section, fault, remedy)
    if config.housing.keep_national_total and len(base.regions) == 1:
        fault = "there is no other region to take people from"
        raise refuse(section, fault, "Set keep_national_total = false")
    if not config.housing.keep_national_total and components == {"internal_migration"}:
        fault = "the national total is free, but nobody crosses the border"
        raise refuse(section, fault, "Give immigration, or remove keep_national_total")


def _describe_plans(plans: DwellingPlans, base: BasePopulation, log: ValidationLog) -> None:
    names = np.array([repr(base.regions[index]) for index in plans.indices])
    is_led, source = plans.is_led, plans.source
    log.note(source, f"dwellings lead {is_led.sum():,} of {len(base.regions):,} regions")
    if unplanned := names[~is_led].tolist():
        message = f"{listing(unplanned)} has no count after {base.years[0]}, and follows the trend"
        log.warn(source, message)
    # A count from earlier in the last year is as good as one at its end.
    is_short = is_led & (plans.covered.sum(axis=0) * base.step <= len(base.years) * base.step - 1)
    if short := names[is_short].tolist():
        message = f"the plan of {listing(short)} ends before {base.years[-1] + base.step}"
        log.warn(source, f"{message}. It then grows as the trend does, from where its plan left it")
    has_no_past = np.array([stock.past_years < 1 and stock.opening > 0 for stock in plans.counts])
    if recent := names[is_led & has_no_past].tolist():
        message = f"{listing(recent)} has no count before {base.years[0]}, so only its people's"
        remedy = "Five or more past years give a better projection"
        log.warn(source, f"{message} ages change its occupancy. {remedy}")


def _warn_of_scaled_plans(plans: DwellingPlans, people: Floats, log: ValidationLog) -> None:
    led = plans.led_indices
    if find_led_share(people, led) > 0:
        share = people[led].sum() / people.sum()
        message = (
            f"the planned regions hold {share:.0%} of the people, and the national "
            "total is kept. So they are scaled together: dwellings decide their shares, and more "
            "building in all of them only lowers their people per dwelling. To let dwellings "
            "change the total, set keep_national_total = false"
        )
        log.warn(plans.source, message)
