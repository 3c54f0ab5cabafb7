"""Lays out the recorded and the reconciled figures side by side, as the results store them."""

import numpy as np
import polars as pl

from popproj.accounts.cohort_account import CohortAccount
from popproj.accounts.gross_flows import SIGNS, net_of
from popproj.accounts.uncertainty import past_net_sds
from popproj.demography.history import History
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.grid import Labels, key_frame

_SIGNS = {"population_start": 1, "births": 1, "deaths": -1, **SIGNS, "break": 1}
_SIGNS |= {"subgroup_in": 1, "subgroup_out": -1}


def tabulate_account(account: CohortAccount, history: History) -> dict[str, pl.DataFrame]:
    """The tables `past_accounts`, `past_net_migration` and `stock_breaks`."""
    places = {"year": account.evidence.years.labels, "region": history.regions}
    return {
        "past_accounts": _tabulate_totals(account, places),
        "past_net_migration": _tabulate_net_by_age(account, {**places, "sex": history.sexes}),
        "stock_breaks": _tabulate_breaks(account, places),
    }


def _build_frame(labels: Labels, **columns: Floats) -> pl.DataFrame:
    values = {name: pl.Series(column.ravel()).fill_nan(None) for name, column in columns.items()}
    return key_frame(labels).with_columns(pl.col(pl.Enum).cast(pl.String), **values)


def _tabulate_totals(account: CohortAccount, places: Labels) -> pl.DataFrame:
    """Each region's items, which balance in every year that has stocks."""
    evidence = account.evidence
    stocks = account.stocks.sum(axis=(2, 3))
    reconciled = {"population_start": stocks[:-1], "births": account.births}
    reconciled |= {name: counts.sum(axis=(2, 3)) for name, counts in account.flows.items()}
    reconciled["break"] = account.breaks.jumps.sum(axis=(2, 3))
    explained = sum(_SIGNS[name] * counts for name, counts in reconciled.items())
    reconciled |= {"unexplained": stocks[1:] - explained, "population_end": stocks[1:]}

    counted = np.full(stocks.shape, np.nan)
    for stock in (stock for stock in evidence.stocks if stock.time % 1 == 0):
        counted[int(stock.time)] = stock.people.sum(axis=(1, 2))
    recorded = {"population_start": counted[:-1], "population_end": counted[1:]}
    recorded = {
        name: np.where(evidence.has_stocks, cells, np.nan) for name, cells in recorded.items()
    }
    recorded["births"] = evidence.births
    recorded |= {name: flow.counts.sum(axis=(2, 3)) for name, flow in evidence.flows.items()}
    unknown = np.full(evidence.births.shape, np.nan)
    return pl.concat(
        _build_frame(
            places,
            recorded=recorded.get(item, unknown),
            reconciled=np.where(evidence.has_stocks, counts, np.nan),
        ).with_columns(item=pl.lit(item))
        for item, counts in reconciled.items()
    )


def _tabulate_net_by_age(account: CohortAccount, places: Labels) -> pl.DataFrame:
    evidence = account.evidence
    recorded = np.full(account.implied.shape, np.nan)
    if not any(map(evidence.is_free, account.migration)):
        guesses = {name: account.first_guesses[name] for name in account.migration}
        is_known = np.all([account.cells[name].is_known for name in guesses], axis=0)
        recorded = np.where(is_known[..., None, None], net_of(guesses), np.nan)
    columns = {
        "implied": account.by_group(account.implied + account.breaks.jumps),
        "reconciled": account.by_group(net_of(account.migration)),
        "sd": past_net_sds(account),
        "person_years": account.by_group(account.exposure),
    }
    has_stocks = evidence.has_stocks[..., None, None]
    return _build_frame(
        {**places, "age": account.groups.labels},
        recorded=account.by_group(recorded),
        **{name: np.where(has_stocks, cells, np.nan) for name, cells in columns.items()},
    )


def _tabulate_breaks(account: CohortAccount, places: Labels) -> pl.DataFrame:
    """A row for each region and span between stocks that has a break."""
    evidence = account.evidence
    jumps = account.by_group(np.add.reduceat(account.breaks.jumps, evidence.spans))
    people = account.stocks[evidence.spans].sum(axis=(2, 3))
    years = np.array([*evidence.spans, len(evidence.years.labels)]) + evidence.years.labels[0]
    frame = _build_frame(
        {**places, "year": tuple(years[:-1].tolist())},
        change=jumps.sum(axis=(2, 3)),
        share=ratio(jumps.sum(axis=(2, 3)), people, np.nan),
        share_by_age=ratio(np.abs(jumps).sum(axis=(2, 3)), people, np.nan),
    )
    ends = pl.Series(years[1:].repeat(people.shape[1]), dtype=pl.Int32)
    is_break = (account.breaks.is_break & evidence.has_stocks)[evidence.spans]
    return frame.with_columns(end_year=ends).filter(pl.Series(is_break.ravel()))
