"""Loads one component's tables: with the others, as a run would, or else alone."""

from dataclasses import dataclass, replace

from popproj.config.sections import Config
from popproj.config.steering_sections import BASELINE
from popproj.demography.history import TABLES_OF
from popproj.errors import InputError, ValidationLog, listing, refuse
from popproj.inputs.loading import Inputs, TableMemo, active_components, load_inputs
from popproj.tables.schemas import ALL_COMPONENTS, MIGRATION_COMPONENTS
from popproj.workflow.preparation import PreparedProjection


@dataclass(frozen=True)
class ComponentInputs:
    """The checked inputs of one component. `prepared` is None if it is to be fitted alone."""

    component: str
    inputs: Inputs
    prepared: PreparedProjection | None
    warnings: list[str]

    @property
    def needs_projection(self) -> bool:
        """Whether a run may change the model's rates as it goes, so all components are needed."""
        if self.prepared is None:
            return False
        steering, config = self.prepared.steering, self.inputs.config
        if steering.rate_changes or steering.rate_controls or config.scenarios or config.nowcasts:
            return True
        account = self.inputs.account if config.projection.residual_doubt else None
        has_account_error = account is not None and self.component in account.vital_errors
        return has_account_error or self.component in MIGRATION_COMPONENTS

    def list_warnings(self, fitted: list[str]) -> list[str]:
        """The warnings, without those that concern only components that were not `fitted`."""

        def find_words(components: list[str]) -> list[str]:
            tables = self.inputs.tables
            names = [name for component in components for name in TABLES_OF[component]]
            return [*components, *(tables[name].source for name in names if name in tables)]

        ours = find_words(fitted)
        others = find_words([name for name in ALL_COMPONENTS if name not in fitted])
        return [
            warning
            for warning in self.warnings
            if any(word in warning for word in ours) or not any(word in warning for word in others)
        ]


def load_component(
    component: str, config: Config, alone: bool | None, memo: TableMemo
) -> ComponentInputs:
    """Read and check every table of the configuration.

    If `alone` is None, the tables are loaded as for a run if they suffice for one. The exception is
    migration with no other component, since a run would have to infer all the others.
    """
    baseline = {name: each for name, each in config.scenarios.items() if name == BASELINE}
    config, active = replace(config, scenarios=baseline), active_components(config)
    is_only, obstacle = active == [component], None
    if alone is False or (alone is None and not (is_only and component in MIGRATION_COMPONENTS)):
        try:
            inputs = load_inputs(config, project=True, memo=memo)
        except InputError as error:
            is_inferable = "population" in config.data and component not in active
            if alone is False or is_inferable:
                raise
            obstacle = error
        else:
            _check_has_model(component, inputs)
            prepared = PreparedProjection.of(inputs)
            return ComponentInputs(component, inputs, prepared, prepared.log.warnings)
    # A fault in the tables is raised again here. If none is, the obstacle only stops a projection.
    inputs = load_inputs(config, project=False, memo=memo)
    _check_has_model(component, inputs)
    log = ValidationLog(warnings=list(inputs.warnings))
    if alone is None and "population" in config.data:
        _warn_of_difference_from_run(component, inputs, is_only, obstacle, log)
    _warn_of_unused_steering(component, config, log)
    return ComponentInputs(component, inputs, None, log.warnings)


def _check_has_model(component: str, inputs: Inputs) -> None:
    if component not in inputs.specs:
        table = TABLES_OF[component][0]
        fault = f"there is no {table} table to fit"
        remedy = f'Add {table}, or give the rates with model = "given"'
        raise refuse(f"{inputs.config.source} [data]", fault, remedy)


def _warn_of_difference_from_run(
    component: str, inputs: Inputs, is_only: bool, obstacle: InputError | None, log: ValidationLog
) -> None:
    population = inputs.history.population
    has_stocks = population is not None and len(population.labels["year"]) > 1
    if obstacle and not is_only:
        reason = str(obstacle.problems[0]).removesuffix(".")
        why = f", since a run would be refused ({reason})"
    elif not obstacle and has_stocks and not inputs.specs[component].is_given:
        why = (
            ". A run would also fit it to the stocks, and scale it to a forecast of net migration. "
            "For those figures, give the other components' tables too"
        )
    else:
        return
    message = f"{component} is fitted alone{why}. If you mean this, set alone=True (--alone)"
    log.warn(inputs.config.source, message)


def _warn_of_unused_steering(component: str, config: Config, log: ValidationLog) -> None:
    if unused := config.steered_sections:
        log.warn(config.source, f"{component} is fitted alone, so {listing(unused)} is not used")
