"""Reports steering that has nothing to act on, or that other steering undoes."""

from collections.abc import Sequence, Set

import numpy as np

from popproj.config.sections import Config
from popproj.config.variants import is_controlled, list_layers
from popproj.errors import ValidationLog, listing
from popproj.inputs.loading import Inputs
from popproj.steering.housing.plans import DwellingPlans
from popproj.steering.scenarios.resolving import ResolvedScenario
from popproj.steering.scenarios.targets import MEASURES
from popproj.store.layout import ALL_REGIONS
from popproj.tables.schemas import ALL_COMPONENTS, GROUP_COMPONENTS, MIGRATION_COMPONENTS


def check_has_forecasts(
    scenarios: Sequence[ResolvedScenario], steered: Set[str], inputs: Inputs, log: ValidationLog
) -> None:
    """Report each `steered` component, and any path of net migration, with no forecast to scale."""
    source = inputs.config.source
    for component in sorted(steered - inputs.specs.keys()):
        fault = f"{component} is steered, but has no forecast to scale"
        log.problem(source, fault, 'Give it a table, or model = "given"')
    measures = {key.measure for scenario in scenarios for key in scenario.targets}
    if "net_migration" in measures and inputs.specs.keys().isdisjoint(MIGRATION_COMPONENTS):
        fault = "net_migration has a path, but there is no migration to scale"
        log.problem(source, fault, "Give it by age, in the section [net_migration]")


def check_paths_beside_housing(
    scenarios: Sequence[ResolvedScenario], plans: DwellingPlans, source: str, log: ValidationLog
) -> None:
    """Report a path of net migration for an area whose people the dwellings already decide."""
    for scenario in scenarios:
        for key, target in scenario.targets.items():
            if key.measure == "net_migration" and key.area != ALL_REGIONS:
                is_led = np.zeros((len(plans.covered), len(target.weights)), bool)
                is_led[:, plans.indices] = plans.covered > 0
                if is_led[np.isfinite(target.medians)][:, target.weights > 0].all(axis=1).any():
                    fault = f"{key} has a path, but its dwellings decide its migration"
                    remedy = "Remove one of the two, or set housing = false in the scenario"
                    log.problem(f"{source} [scenarios.{scenario.name}]", fault, remedy)


def warn_of_undone_scenarios(
    config: Config,
    names: Sequence[str],
    has_population_totals: bool,
    controlled: Set[str],
    log: ValidationLog,
) -> None:
    """Warn of each scenario that changes what a control total then fixes."""
    for name in (name for name in names if name in config.scenarios):
        scenario = config.scenarios[name]
        changed: set[str] = {change.component for change in scenario.changes}
        changed.update(component for component in ALL_COMPONENTS if getattr(scenario, component))
        for paths in (scenario, *scenario.regions.values(), *scenario.subgroups.values()):
            changed.update(*(MEASURES[measure] for measure in MEASURES if getattr(paths, measure)))
        # Moves between regions or groups leave national totals as they are.
        undone = (
            changed - {"internal_migration", *GROUP_COMPONENTS}
            if has_population_totals
            else changed & controlled
        )
        if undone and is_controlled(config.scenarios, list_layers(config.scenarios, name)):
            message = (
                f"the control totals undo the national effect of its change to "
                f"{listing(sorted(undone))}, and other ages or regions make up for it. "
                "Set control = false to free the scenario"
            )
            log.warn(f"{config.source} [scenarios.{name}]", message)


def warn_of_inferred_flows(steered: Set[str], inputs: Inputs, log: ValidationLog) -> None:
    """Warn if a `steered` kind of migration was inferred from the stocks."""
    inferred = {name for name, basis in inputs.bases.items() if basis.name == "inferred"}
    if assumed := sorted(steered & inferred - {"fertility", "mortality"}):
        message = f"{listing(assumed)} is steered, but only net migration comes from the data"
        caveat = "The size of the effect rests on assumed gross flows"
        log.warn(inputs.config.source, f"{message}. {caveat}")
