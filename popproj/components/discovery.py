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
from popproj.reading.options import validated
from popproj.tables.schemas import COMPONENTS


def installed_models() -> pl.DataFrame:
    """Each model's component, name, package, version, options and summary."""
    rows = []
    for component in COMPONENTS:
        for point in sorted(entry_points(group=f"popproj.{component}"), key=lambda own: own.name):
            try:
                model = _load(point)
                options = ", ".join(map(_described, _options(model)))
                find_model(component, point.name, "")
                summary = (inspect.getdoc(model) or "").partition("\n")[0]
            except InputError as error:
                options, summary = "", f"BROKEN: {error.problems[0].fault}"
            rows.append((component, point.name, *package_of(point), options, summary))
    columns = ["component", "model", "package", "version", "options", "summary"]
    return pl.DataFrame(rows, schema=dict.fromkeys(columns, pl.String), orient="row")


def model_names(component: str) -> set[str]:
    return entry_points(group=f"popproj.{component}").names


def find_model(component: str, name: str, section: str) -> EntryPoint:
    points = entry_points(group=f"popproj.{component}")
    matches = [point for point in points if point.name == name]
    if not matches:
        remedy = f"{suggestion(name, sorted(points.names))}; `popproj plugins` lists them all"
        raise refuse(section, f"no {component} model called {name!r} is installed", remedy)
    if len(matches) > 1:
        packages = listing([package_of(point)[0] for point in matches])
        raise refuse(section, f"{packages} each have a model {name!r}", "Uninstall all but one")
    return matches[0]


def build_forecaster(
    point: EntryPoint, options: Mapping[str, Any], section: str, folder: Path
) -> Forecaster:
    model = _load(point)
    if dataclasses.is_dataclass(model):
        forecaster: Forecaster = validated(
            model, options, [own.name for own in _options(model)], section, folder
        )
        return forecaster
    validated(dict, options, (), section, folder)
    return model()


def package_of(point: EntryPoint) -> tuple[str, str]:
    return (point.dist.name, point.dist.version) if point.dist else (point.module, "")


def _options(model: type) -> list[dataclasses.Field[Any]]:
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    return [field for field in fields if field.init]


def _described(option: dataclasses.Field[Any]) -> str:
    is_plain = isinstance(option.default, str | int | float)
    return f"{option.name} = {option.default!r}" if is_plain else option.name


def _load(point: EntryPoint) -> type[Forecaster]:
    source, remedy = f"model {point.name!r} of {package_of(point)[0]}", "Mend or reinstall it"
    try:
        model = point.load()
    except (Exception, SystemExit) as error:
        raise refuse(source, f"it cannot be imported ({error!r})", remedy) from error
    if not (isinstance(model, type) and issubclass(model, Forecaster)):
        raise refuse(source, f"{point.value} is not a class with a fit method", remedy)
    if (version := getattr(model, "contract_version", 1)) != CONTRACT_VERSION:
        fault = (
            f"it is built for contract version {version}, and this popproj has {CONTRACT_VERSION}"
        )
        raise refuse(source, fault, "Upgrade whichever is older")
    return model
