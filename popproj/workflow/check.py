"""The verb `check`: validates a configuration and its tables, and fits nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from popproj.accounts.balance import judge_balance, residuals
from popproj.config.loading import ConfigSource, load_config
from popproj.inputs.bases import tabulate_bases
from popproj.inputs.loading import TableMemo, load_inputs, obstacle_to_projection
from popproj.projection.resources import estimate_resources
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.workflow.variants import PreparedRun


@dataclass(frozen=True)
class CheckReport:
    """What `check` found in a configuration that has no problem.

    Attributes
    ----------
    tables
        A row for each input table, with its years, its number of age groups and its total.
    balance
        For each region and pair of stocks, the `residual` change that no recorded event explains.
    warnings
        Everything that was assumed, set aside or found suspect.
    memory_gb
        About how much memory a run would need. It is `None` if the tables are too few for a run.
    disk_gb
        About how much disk a run would need.
    notes
        How each file was read.
    verdict
        A sentence or two on how well the stocks and the events agree.
    bases
        What each component rests on, such as `recorded` or `inferred`.
    breaks
        The changes between two stocks that are kept out of the trend.

    Examples
    --------
    >>> import popproj
    >>> report = popproj.check("popproj-demo/projection.toml")
    >>> report.bases["basis"].unique().to_list()
    ['recorded']
    """

    tables: pl.DataFrame
    balance: pl.DataFrame
    warnings: list[str]
    memory_gb: float | None = None
    disk_gb: float | None = None
    notes: list[str] = field(default_factory=list)
    verdict: str = ""
    bases: pl.DataFrame = field(default_factory=pl.DataFrame)
    breaks: pl.DataFrame = field(default_factory=pl.DataFrame)


def check(config: ConfigSource, *, overrides: Mapping[str, Any] | None = None) -> CheckReport:
    """Check a configuration and its tables, without fitting anything.

    Parameters
    ----------
    config
        The path of a TOML file, or the same settings as a dictionary. In a dictionary, a Polars,
        pandas, Arrow or DuckDB table may stand for any file.
    overrides
        Settings to change, such as `{"trajectories": 100, "mortality.model": "lee_carter"}`. A key
        with no dot is in `[projection]`.

    Returns
    -------
    report
        A `CheckReport` of the tables, how well they agree, and any warnings.

    Raises
    ------
    InputError
        If a setting or a table cannot be used. It lists every problem.

    Examples
    --------
    >>> import popproj
    >>> print(popproj.check("popproj-demo/projection.toml").verdict)
    Stocks and events agree closely. From 2013 to 2025, ...
    """
    loaded = load_config(config, overrides)
    memo: TableMemo = {}
    missing = obstacle_to_projection(loaded, memo)
    prepared = None if missing else PreparedRun.of(loaded, memo).baseline
    inputs = prepared.inputs if prepared else load_inputs(loaded, project=False, memo=memo)
    memo.clear()
    tables = pl.DataFrame(
        {
            "table": name,
            "rows": table.frame.height,
            "first_year": table.frame["year"].min(),
            "last_year": table.frame["year"].max(),
            "age_groups": table.frame["age"].n_unique() if "age" in table.frame.columns else 0,
            "total": float(table.frame["count"].sum()),
        }
        for name, table in inputs.tables_as_read.items()
    )
    balance = residuals(inputs.recorded)
    report = CheckReport(
        tables,
        balance,
        inputs.warnings,
        notes=inputs.notes,
        verdict=judge_balance(balance, [basis.name for basis in inputs.bases.values()]),
        bases=tabulate_bases(inputs.bases).filter(pl.col("name").is_in(ALL_COMPONENTS)),
        breaks=(inputs.account.figures if inputs.account else {}).get(
            "stock_breaks", pl.DataFrame()
        ),
    )
    if not prepared:
        warning = f"{loaded.source}: `fit` can use this, but `run` also needs {missing}."
        return replace(report, warnings=[*inputs.warnings, warning])
    wanted = estimate_resources(inputs, prepared.base)
    return replace(
        report,
        warnings=prepared.log.warnings,
        memory_gb=wanted.memory,
        disk_gb=wanted.disk,
        notes=prepared.log.notes,
    )
