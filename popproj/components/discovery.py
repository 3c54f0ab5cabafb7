"""Finds forecasters in the entry-point groups `popproj.COMPONENT`."""

import dataclasses
import inspect
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import polars as pl

from popproj.components.contract import CONTRACT_VERSION, Forecaster
from popproj.errors import InputError, listing, refuse, suggestion
from popproj.reading.options import validate_options
from popproj.tables.schemas import ALL_COMPONENTS


def installed_models() -> pl.DataFrame:
    """List the models that are installed for each component, including those of plugins.

    Returns
    -------
    DataFrame
        One row for each `component` and `model`, with its `package`, `version`, `options` and a
        one-line `summary`. The name in `model` is the one that a configuration uses. If a model
        cannot be loaded, its summary starts with `BROKEN` and says why.

    Examples
    --------
    >>> import popproj
    >>> models = popproj.installed_models()
    >>> models.filter(component="mortality", package="popproj")["model"].to_list()
    ['default', 'given', 'lee_carter']
    """
    rows = []
    for component in ALL_COMPONENTS:
        for entry_point in sorted(
            entry_points(group=f"popproj.{component}"), key=lambda entry_point: entry_point.name
        ):
            try:
                model = _load_model(entry_point)
                options = ", ".join(map(_describe_option, _option_fields(model)))
                find_model(component, entry_point.name, "")
                summary = (inspect.getdoc(model) or "").partition("\n")[0]
            except InputError as error:
                options, summary = "", f"BROKEN: {error.problems[0].fault}"
            rows.append((component, entry_point.name, *package_of(entry_point), options, summary))
    columns = ["component", "model", "package", "version", "options", "summary"]
    return pl.DataFrame(rows, schema=dict.fromkeys(columns, pl.String), orient="row")


def model_names(component: str) -> set[str]:
    return entry_points(group=f"popproj.{component}").names


def find_model(component: str, name: str, section: str) -> EntryPoint:
    """Find the one entry point of this name. `section` is named in any error."""
    candidates = entry_points(group=f"popproj.{component}")
    matches = [entry_point for entry_point in candidates if entry_point.name == name]
    if not matches:
        remedy = f"{suggestion(name, sorted(candidates.names))}; `popproj plugins` lists them all"
        raise refuse(section, f"no {component} model called {name!r} is installed", remedy)
    if len(matches) > 1:
        packages = listing([package_of(entry_point)[0] for entry_point in matches])
        raise refuse(section, f"{packages} each have a model {name!r}", "Uninstall all but one")
    return matches[0]


def build_forecaster(
    entry_point: EntryPoint, options: Mapping[str, Any], section: str, folder: Path
) -> Forecaster:
    """Load a model's class, check the options, and create the forecaster."""
    model = _load_model(entry_point)
    if dataclasses.is_dataclass(model):
        forecaster: Forecaster = validate_options(
            model, options, [option.name for option in _option_fields(model)], section, folder
        )
        return forecaster
    validate_options(dict, options, (), section, folder)
    return model()


def package_of(entry_point: EntryPoint) -> tuple[str, str]:
    """The name and version of the package that provides an entry point."""
    return (
        (entry_point.dist.name, entry_point.dist.version)
        if entry_point.dist
        else (entry_point.module, "")
    )


def _option_fields(model: type) -> list[dataclasses.Field[Any]]:
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    return [field for field in fields if field.init]


def _describe_option(option: dataclasses.Field[Any]) -> str:
    is_plain = isinstance(option.default, str | int | float)
    return f"{option.name} = {option.default!r}" if is_plain else option.name


def _load_model(entry_point: EntryPoint) -> type[Forecaster]:
    """Import a model's class, and check that it follows this version of the contract."""
    source, remedy = (
        f"model {entry_point.name!r} of {package_of(entry_point)[0]}",
        "Mend or reinstall it",
    )
    try:
        model = entry_point.load()
    except (Exception, SystemExit) as error:
        raise refuse(source, f"it cannot be imported ({error!r})", remedy) from error
    if not (isinstance(model, type) and issubclass(model, Forecaster)):
        raise refuse(source, f"{entry_point.value} is not a class with a fit method", remedy)
    if (version := getattr(model, "contract_version", 1)) != CONTRACT_VERSION:
        fault = (
            f"it is built for contract version {version}, and this popproj has {CONTRACT_VERSION}"
        )
        raise refuse(source, fault, "Upgrade whichever is older")
    return model
