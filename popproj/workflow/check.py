"""The verb `check`: validates a configuration and its tables, and fits nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from popproj.accounts.balance import residuals
from popproj.config.loading import ConfigSource, load_config
from popproj.inputs.bases import tabulate_bases
from popproj.inputs.loading import Inputs, TableMemo, load_inputs, obstacle_to_projection
from popproj.projection.resources import estimate_resources
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.workflow.variants import PreparedRun

# The largest mean yearly residual, as a share of the people, that each word stands for.
_AGREEMENT = ((0.0005, "closely"), (0.003, "fairly well"), (float("inf"), "badly"))


@dataclass(frozen=True)
class CheckReport:
    """What `check` found in a configuration that has no problem.

    `tables` describes each input. `balance` has the stock change that no recorded event explains,
    and `verdict` sums it up. `bases` says what each component rests on, and `breaks` has the breaks
    in the stocks. `memory_gb` and `disk_gb` are about what a run would need. `notes` say how files
    were read.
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
    """Validate a configuration and its tables. Raises an InputError that lists every problem."""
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
        verdict=_judge_balance(balance, inputs),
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


def _judge_balance(balance: pl.DataFrame, inputs: Inputs) -> str:
    """Say in a sentence or two how well the recorded events explain the stocks."""
    is_inferred = any(basis.name == "inferred" for basis in inputs.bases.values())
    if balance.is_empty():
        if is_inferred:
            return "Events are inferred from the stocks, so there is nothing to check them against."
        return "The tables share no span between two stocks, so their balance is not known."
    lived = (pl.col("population_start") * (pl.col("end_year") - pl.col("year"))).sum()
    size, net, first, last = balance.select(
        size=pl.col("residual").abs().sum() / lived,
        net=pl.col("residual").sum() / lived,
        first=pl.col("year").min(),
        last=pl.col("end_year").max(),
    ).row(0)
    verdict = (
        f"From {first} to {last}, the recorded events leave {size:.2%} of a region's population a "
        f"year unexplained on average, and {net:+.2%} of the country's."
    )
    if is_inferred:
        return f"{verdict} That is taken for the migration that has no table."
    word = next(word for limit, word in _AGREEMENT if not size > limit)
    return f"Stocks and events agree {word}. {verdict}"
