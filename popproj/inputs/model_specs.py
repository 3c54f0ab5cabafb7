"""Builds each component's forecaster from its section, and checks it against the history."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from popproj.components.contract import CheckableForecaster, Forecaster, Request
from popproj.components.discovery import build_forecaster, find_model, package_of
from popproj.components.factors import read_factors
from popproj.config.sections import Config
from popproj.demography.history import TABLES_OF, History
from popproj.errors import ValidationLog, refuse
from popproj.inputs.requirements import check_usable
from popproj.numerics.sampling import Method
from popproj.tables.schemas import ALL_COMPONENTS


@dataclass(frozen=True)
class ModelSpec:
    """A component's forecaster, as configured.

    `label` names it in messages. `method` is the sampling method, if its section sets one.
    `package` is the name and version of the package that provides it.
    """

    forecaster: Forecaster
    label: str
    method: Method | None = None
    package: tuple[str, str] | None = None

    @property
    def is_given(self) -> bool:
        """Whether it states the user's assumptions, and learns nothing from the history."""
        return bool(getattr(self.forecaster, "is_given", False))

    @property
    def knows_groups(self) -> bool:
        """Whether it forecasts each group itself, so popproj need not estimate how they differ."""
        return bool(getattr(self.forecaster, "knows_groups", False))

    @property
    def takes_totals(self) -> bool:
        """Whether it reads flows only through `flow_totals`, so needs no grid of every pair."""
        return bool(getattr(self.forecaster, "takes_totals", False))

    @property
    def follows_net(self) -> bool:
        """Whether it leaves net migration, and the search for exceptional years, to popproj."""
        return bool(getattr(self.forecaster, "follows_net", False))


def choose_models(
    config: Config, components: list[str], log: ValidationLog
) -> dict[str, ModelSpec]:
    """Build each component's forecaster. One that has a problem is logged and left out."""
    specs = {}
    for component in components:
        with log.catching():
            specs[component] = _choose_model(config, component)
    return specs


def add_inferred_components(
    specs: Mapping[str, ModelSpec], config: Config, history: History
) -> dict[str, ModelSpec]:
    """Add a forecaster for each component whose table the account has inferred."""
    return {
        component: specs.get(component) or _choose_model(config, component)
        for component in ALL_COMPONENTS
        if component in specs or history.tables.keys() & TABLES_OF[component]
    }


def _choose_model(config: Config, component: str) -> ModelSpec:
    """Build the forecaster that a component's section names, or take the object that it holds."""
    section = f"{config.source} [{component}]"
    options: dict[str, Any] = dict(config.components.get(component, {}))
    model = options.pop("model", "default")
    if (method := options.pop("method", None)) not in (None, *get_args(Method)):
        raise refuse(section, f"method = {method!r} is not valid", 'Use "exact" or "approximate"')
    if isinstance(model, type):
        fault = f"the model is the class {model.__name__}"
        raise refuse(section, fault, f"Give one of its objects: {model.__name__}()")
    if isinstance(model, Forecaster):
        if options:
            raise refuse(
                section,
                f"{next(iter(options))} is set beside a forecaster",
                "Pass it to the forecaster",
            )
        return ModelSpec(model, f"the {component} model {type(model).__name__}", method)
    entry_point = find_model(component, str(model), section)
    forecaster = build_forecaster(entry_point, options, section, config.folder)
    return ModelSpec(
        forecaster, f"the {component} model {model!r}", method, package_of(entry_point)
    )


def list_net_followers(config: Config, specs: Mapping[str, ModelSpec]) -> list[str]:
    """The components whose models leave net migration to popproj."""
    names = ("immigration", "emigration", "internal_migration") * config.projection.forecast_net
    return [name for name in names if name in specs and specs[name].follows_net]


def list_net_components(config: Config, specs: Mapping[str, ModelSpec]) -> list[str]:
    """Those followers whose net can be forecast. Immigration and emigration must both follow."""
    names = list_net_followers(config, specs)
    is_pair = {"immigration", "emigration"} <= {*names}
    return [name for name in names if is_pair or name == "internal_migration"]


def check_has_table(config: Config, component: str, history: History) -> None:
    """Refuse a default model that has no table to be fitted to."""
    is_default = config.components.get(component, {}).get("model", "default") == "default"
    if is_default and not history.tables.keys() & TABLES_OF[component]:
        table = TABLES_OF[component][0]
        remedy = f'Add {table} = "FILE" to [data], or give the rates with model = "given"'
        raise refuse(f"{config.source} [{component}]", f"there is no {table} table to fit", remedy)


def check_model(
    spec: ModelSpec,
    component: str,
    config: Config,
    history: History,
    project: bool,
    log: ValidationLog,
) -> None:
    """Run a forecaster's `check`, if it has one, and check any forecast that it returns."""
    if not isinstance(spec.forecaster, CheckableForecaster):
        return
    settings = config.projection
    trajectories = range(1, settings.trajectories + 1)
    request = Request(
        component,
        trajectories,
        settings.years,
        settings.seed,
        history.stock_date,
        formula=settings.formula,
    )
    if forecast := spec.forecaster.check(history, request):
        factors = read_factors(forecast, request, history, spec.label)
        if project:
            check_usable(factors, component, spec.label)
        is_by_cohort = forecast.kind == "probability" and bool(forecast.age_shift)
        if project and spec.is_given and is_by_cohort and settings.formula == "exponential":
            message = (
                "each probability is taken to be a cohort's if nothing else acted on it, and "
                "arrivals may leave again in their first year. If your office takes these as "
                'shares of the opening cohort, set formula = "linear" to match its figures'
            )
            log.warn(f"{config.source} [{component}]", message)
