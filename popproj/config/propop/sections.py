"""Builds the sections that project propop's tables, and lays the user's own over them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from popproj.config.propop.losses import SEX_RATIO, Migration, convert_losses
from popproj.config.propop.reading import Columns, read_propop
from popproj.config.sections import PropopSettings
from popproj.engine.linear import weigh_migrants
from popproj.errors import ValidationLog, refuse, suggestion
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.grid import Grid, Labels
from popproj.tables.propop_schemas import NATIONALITIES

FILES = {"population": "population.csv", "parameters": "parameters.csv"}
_SUBREGIONAL = {"net": ("mig_sub",), "rate": ("emi_sub", "imm_sub"), "none": ()}
# Stored results have this in the place of a frame.
_STORED_FRAME = "<DataFrame>"


def expand_propop(
    sections: Mapping[str, Any], settings: PropopSettings, source: str, log: ValidationLog
) -> dict[str, Any]:
    """Add the sections that propop's tables give. The user's keys take precedence."""
    population, columns = read_propop(settings, log)
    labels = dict(columns["mor"].labels)
    names, years = labels.pop("scen"), labels["year"]
    columns = _choose_subregional(columns, settings.subregional, source, log)
    baseline = settings.baseline or ("reference" if len(names) > 1 else names[0])
    if baseline not in names:
        fault = f"there is no scenario {baseline!r} to be the baseline"
        raise refuse(source, fault, f"Set baseline. {suggestion(baseline, names)}")
    stocks, scenarios = dict(zip(names, population.values, strict=True)), {}
    for index, name in enumerate(names):
        values = {key: grid.values[index] for key, grid in columns.items()}
        migration = _find_migration(stocks[name][0], values)
        if (unmet := migration.unmet.sum()) > 1e-6:
            message = (
                f"its negative counts take {unmet:,.1f} people more than their cohorts have, in "
                f"scenario {name!r}. propop would go below zero there, and popproj takes no more"
            )
            log.warn(source, message)
        scenarios[name] = _list_components(labels, values, migration)

    def tabulate_stock(name: str) -> pl.DataFrame:
        return _tabulate(labels | {"year": years[:1]}, stocks[name], "count")

    for name in (name for name in names if (stocks[name] != stocks[baseline]).any()):
        scenarios[name]["control"] = {"population": tabulate_stock(name)}
    given = {
        "projection": {
            "base_year": years[0],
            "end_year": years[-1] + 1,
            "stock_date": "01-01",
            "formula": "linear",
            "chance": False,
            "trajectories": 1,
            "sex_ratio_at_birth": SEX_RATIO,
        },
        "groups": {"column": "nat"} if "acq" in columns else {},
        "data": {"population": {"path": tabulate_stock(baseline)}},
        **scenarios.pop(baseline),
        "scenarios": scenarios,
    }
    return dict(_lay_over(given, sections))


def _choose_subregional(
    columns: Columns, kind: str | None, source: str, log: ValidationLog
) -> Columns:
    """Keep the columns that are used. Without a choice, they are those that have any moves."""
    if kind is None:
        found = [
            name
            for name, keys in _SUBREGIONAL.items()
            if any(key in columns and columns[key].values.any() for key in keys)
        ]
        if len(found) > 1:
            fault = "the parameters have both mig_sub and emi_sub"
            raise refuse(source, fault, 'Set subregional to "net", "rate" or "none"')
        kind = next(iter(found), "none")
    for key in (key for key in _SUBREGIONAL[kind] if key not in columns):
        raise refuse(source, f"the parameters have no {key}", 'Add it, or set subregional = "none"')
    if kind == "rate":
        shares, leaving = (columns[key].values.sum(axis=2) for key in ("imm_sub", "emi_sub"))
        if count := ((np.abs(shares - 1) > 0.005) & (leaving > 0)).sum():
            message = (
                f"imm_sub does not add up to 1 over the regions in {count:,} cells. propop would "
                "lose or gain people there, and popproj has fewer or more of them move"
            )
            log.warn(source, message)
    unused = {key for name, keys in _SUBREGIONAL.items() if name != kind for key in keys}
    if columns["mor"].labels["nat"] != NATIONALITIES:
        unused |= {"acq", "int_mothers"}
    return {key: grid for key, grid in columns.items() if key not in unused}


def _find_migration(people: Floats, values: Mapping[str, Floats]) -> Migration:
    counts = [values["imm_int_n"], values["imm_nat_n"]]
    if "mig_sub" in values:
        # propop adds these after the deaths.
        survival = 1 - values["mor"] * weigh_migrants(people.shape[-1])
        counts.append(ratio(values["mig_sub"], survival))
    gains, losses = (np.maximum(sign * np.array(counts), 0).sum(axis=0) for sign in (1, -1))
    return convert_losses(people, values, gains, losses)


def _list_components(
    labels: Labels, values: Mapping[str, Floats], migration: Migration
) -> dict[str, Any]:
    def given(frame: pl.DataFrame, kind: str = "rate", **more: Any) -> dict[str, Any]:
        return {"model": "given", "values": frame, "kind": kind, "age_at": "end", **more}

    def of_mothers(name: str) -> pl.DataFrame:
        frame = _tabulate(labels, values[name]).filter(sex="female").drop("sex")
        ages = np.flatnonzero(values["birthrate"][..., 0, :].any(axis=(0, 1, 2)))
        first, last = (ages[0], ages[-1]) if len(ages) else (15, 49)
        return frame.filter(pl.col("age").is_in(list(labels["age"][first : last + 1])))

    components = {
        "fertility": given(of_mothers("birthrate")),
        "mortality": given(_tabulate(labels, values["mor"]), "probability"),
        "immigration": given(_tabulate(labels, migration.arrivals), "count"),
        "emigration": given(_tabulate(labels, migration.leaving)),
    }
    if "emi_sub" in values:
        origin, destination = (
            _tabulate(labels, values[name]).rename({"region": place})
            for name, place in (("emi_sub", "origin"), ("imm_sub", "destination"))
        )
        components["internal_migration"] = given(origin, times=[destination])
    if "acq" in values:
        for component, frame in {
            "subgroup_change": _tabulate(labels, values["acq"]),
            "child_subgroup": of_mothers("int_mothers"),
        }.items():
            citizens, foreigners = NATIONALITIES
            components[component] = given(
                frame.filter(nat=foreigners).with_columns(new_nat=pl.lit(citizens))
            )
    return components


def _tabulate(labels: Labels, values: Floats, column: str = "value") -> pl.DataFrame:
    frame = Grid(labels, values).to_frame(column).rename({"spatial_unit": "region"})
    frame = frame.with_columns(pl.col(pl.Enum).cast(pl.String))
    return frame if labels["nat"] == NATIONALITIES else frame.drop("nat")


def _lay_over(given: Any, chosen: Any) -> Any:
    """Merge two sections key by key. A component whose model the user names is replaced whole."""
    if isinstance(given, Mapping) and isinstance(chosen, Mapping):
        if "model" in chosen and not _is_stored(chosen.get("values")):
            return chosen
        return {**given, **{key: _lay_over(given.get(key), each) for key, each in chosen.items()}}
    return given if given is not None and _is_stored(chosen) else chosen


def _is_stored(value: Any) -> bool:
    parts = value if isinstance(value, list) else [value]
    return any(isinstance(part, str) and part == _STORED_FRAME for part in parts)
