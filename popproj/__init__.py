"""Probabilistic multiregional population projection."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from popproj.errors import ForecastWarning, InputError

if TYPE_CHECKING:
    from popproj.components.discovery import installed_models
    from popproj.demography.life_table import life_table
    from popproj.evaluation.backtesting import backtest
    from popproj.exporting.handover import hand_over
    from popproj.exporting.quantiles import export
    from popproj.reading.importing import import_table
    from popproj.store.results import Results
    from popproj.synthetic.demo import demo
    from popproj.tables.schemas import FORECAST_SCHEMA
    from popproj.trajectories.component_fit import ComponentFit
    from popproj.trajectories.verbs import fit_component, forecast
    from popproj.workflow.check import CheckReport, check
    from popproj.workflow.fit import fit
    from popproj.workflow.nowcast import nowcast
    from popproj.workflow.run import run

__all__ = [
    "FORECAST_SCHEMA",
    "CheckReport",
    "ComponentFit",
    "ForecastWarning",
    "InputError",
    "Results",
    "backtest",
    "check",
    "demo",
    "export",
    "fit",
    "fit_component",
    "forecast",
    "hand_over",
    "import_table",
    "installed_models",
    "life_table",
    "nowcast",
    "run",
]

# The numerical libraries take seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "FORECAST_SCHEMA": "tables.schemas",
    "CheckReport": "workflow.check",
    "ComponentFit": "trajectories.component_fit",
    "Results": "store.results",
    "backtest": "evaluation.backtesting",
    "check": "workflow.check",
    "demo": "synthetic.demo",
    "export": "exporting.quantiles",
    "fit": "workflow.fit",
    "fit_component": "trajectories.verbs",
    "forecast": "trajectories.verbs",
    "hand_over": "exporting.handover",
    "import_table": "reading.importing",
    "installed_models": "components.discovery",
    "life_table": "demography.life_table",
    "nowcast": "workflow.nowcast",
    "run": "workflow.run",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("popproj")
        if name not in _HOMES:
            raise AttributeError(f"module 'popproj' has no attribute {name!r}")
        return getattr(import_module(f"popproj.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
