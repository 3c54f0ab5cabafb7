"""Tabulates how well the tables agree, and what was inferred, for the report."""

from typing import Any

import polars as pl

from popproj.accounts.balance import judge_balance, list_discrepancies
from popproj.report.figures import Figures
from popproj.report.past import read_past_accounts
from popproj.report.settings import COMPONENT_NAMES

_YEARS_SHOWN, _BREAKS_SHOWN = 12, 5
_INDICATOR_NAMES = {"tfr": "total fertility", "e0_female": "life expectancy"}
_ITEMS = {
    "births": "Births",
    "deaths": "Deaths",
    "internal_out": "Moves between regions",
    "immigration": "Immigration",
    "emigration": "Emigration",
    "break": "Breaks",
    "unexplained": "Unexplained",
    "population_end": "People at the end",
}
_RESIDUALS = ("break", "unexplained")


def tabulate_agreement(figures: Figures) -> dict[str, Any]:
    """The verdict of `popproj check`, and its largest discrepancies, if the results have them."""
    if figures.balance is None:
        return {}
    rows = [
        (region, f"{year} to {end}", f"{people:+,.0f}", "" if share is None else f"{share:+.2f}%")
        for region, year, end, people, share in list_discrepancies(figures.balance).iter_rows()
        if people
    ]
    bases = [basis for basis, *_ in figures.labels.bases.values()]
    return {"verdict": judge_balance(figures.balance, bases), "rows": rows}


def tabulate_what_was_done(figures: Figures) -> dict[str, Any]:
    """The tables of the section, whose size does not grow with the regions.

    There are none if nothing was reconciled and nothing has a label.
    """
    labels, accounts = figures.labels, read_past_accounts(figures.results, figures.labels)
    if accounts.is_empty() and not labels.group():
        return {}
    bases = [
        (title, labels.label(name) or labels.basis(name), labels.bases[name][1])
        for name, title in (COMPONENT_NAMES | _INDICATOR_NAMES).items()
        if name in labels.bases and (name in COMPONENT_NAMES or labels.label(name))
    ]
    return {"bases": bases} | (
        {} if accounts.is_empty() else {"totals": _totals(accounts), "breaks": _breaks(figures)}
    )


def _totals(accounts: pl.DataFrame) -> dict[str, Any]:
    """The latest years' national totals: `columns` has each heading's subheadings."""
    recorded = pl.col("recorded")
    # Regions without stocks are left out of both sums, so that the two stay comparable.
    totals = (
        accounts.drop_nulls("reconciled")
        .group_by("item", "year")
        .agg(
            pl.when(recorded.is_not_null().all()).then(recorded.sum()),
            pl.sum("reconciled"),
            regions=pl.len(),
        )
        .sort("year")
    )
    years = totals["year"].unique().sort()
    totals = totals.filter(pl.col("year").is_in(years.tail(_YEARS_SHOWN).to_list()))
    columns: dict[str, list[str]] = {}
    cells = [[str(year) for year in years.tail(_YEARS_SHOWN)]]
    for item, title in _ITEMS.items():
        rows = totals.filter(item=item)
        if not (rows["reconciled"].abs() >= 0.5).any():
            continue
        if rows["recorded"].count():
            columns[title] = ["recorded", "reconciled"]
            cells.append(_format_counts(rows["recorded"]))
        else:
            columns[title] = ["" if item in _RESIDUALS else "inferred"]
        cells.append(_format_counts(rows["reconciled"]))
    if (totals["regions"] < accounts["region"].n_unique()).any():
        columns["Regions"] = ["with stocks"]
        cells.append(_format_counts(totals.filter(item="population_end")["regions"]))
    return {"columns": columns, "rows": list(zip(*cells, strict=True)), "years": len(years)}


def _breaks(figures: Figures) -> dict[str, Any]:
    """The breaks that gain or lose the most people, and the number of all."""
    breaks = figures.results.sql(
        """SELECT region, year, end_year, change, share, share_by_age FROM stock_breaks
           ORDER BY abs(change) DESC, region, year"""
    )
    rows = [
        (
            region,
            f"{year} to {end}",
            f"{round(change):+,}",
            "" if share is None else f"{share:+.1%}",
            "" if by_age is None else f"{by_age:.1%}",
        )
        for region, year, end, change, share, by_age in breaks.head(_BREAKS_SHOWN).iter_rows()
    ]
    return {"rows": rows, "count": breaks.height}


def _format_counts(counts: pl.Series) -> list[str]:
    return ["\u2013" if count is None else f"{round(count):,}" for count in counts]
