"""The verb `check`: validates a configuration and its tables, and fits nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from popproj.config.loading import ConfigSource, load_config
from popproj.accounts.balance import residuals
from popproj.errors import listing
from popproj.inputs.loading import active_components, load_inputs
from popproj.inputs.requirements import missing_for_projection
from popproj.projection.resources import estimate_resources
from popproj.workflow.preparation import PreparedProjection


@dataclass(frozen=True)
class CheckReport:
    """What `check` found in a configuration that has no problem.

    `tables` describes each input. `balance` has the stock change that no event explains.
    `memory_gb` and `disk_gb` are about what a run would need. `notes` say how files were read.
    """

    tables: pl.DataFrame
    balance: pl.DataFrame
    warnings: list[str]
    memory_gb: float | None = None
    disk_gb: float | None = None
    notes: list[str] = field(default_factory=list)


def check(config: ConfigSource, *, overrides: Mapping[str, Any] | None = None) -> CheckReport:
    """Validate a configuration and its tables. Raises an InputError that lists every problem."""
    loaded = load_config(config, overrides)
    missing = missing_for_projection(loaded, active_components(loaded))
    inputs = load_inputs(loaded, project=not missing)
    tables = pl.DataFrame(
        {
            "table": name,
            "rows": table.frame.height,
            "first_year": table.frame["year"].min(),
            "last_year": table.frame["year"].max(),
            "age_groups": table.frame["age"].n_unique() if "age" in table.frame.columns else 0,
            "total": float(table.frame["count"].sum()),
        }
        for name, table in inputs.tables.items()
    )
    if missing:
        warning = f"{loaded.source}: `fit` can use this, but `run` also needs {listing(missing)}."
        return CheckReport(
            tables, residuals(inputs.history), [*inputs.warnings, warning], notes=inputs.notes
        )
    prepared = PreparedProjection.of(inputs)
    wanted = estimate_resources(inputs, prepared.base)
    return CheckReport(
        tables,
        residuals(inputs.history),
        prepared.log.warnings,
        wanted.memory,
        wanted.disk,
        prepared.log.notes,
    )
