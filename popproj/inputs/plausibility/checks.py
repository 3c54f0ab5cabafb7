"""Warns of tables that are valid but look wrong: their regions, sexes, periods or units."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import chdtr

from popproj.config.sections import Config
from popproj.demography.history import History
from popproj.demography.recording import stock_grid
from popproj.errors import ValidationLog, listing
from popproj.inputs.plausibility.exchanged_sexes import (
    Exchange,
    find_exchanged_deaths,
    find_exchanged_stocks,
)
from popproj.inputs.plausibility.nested_regions import MAX_CELLS, Nest, find_nests
from popproj.inputs.plausibility.period_lengths import (
    Comparison,
    Excess,
    find_excess_births,
    find_excess_deaths,
    find_spacing,
)
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.table import Table

_AXES = ("year", "region", "sex", "age")
# Crude rates per person-year: the lowest plausible, a typical one and the highest plausible.
# The highest leave room for sums over several years, which have a check of their own.
_CRUDE_RATES = {"births": (1e-3, 0.05, 2.0), "deaths": (2e-4, 0.009, 0.3)}
_CRUDE_MIGRATION = (0.0, 0.015, 1.0)
_CHILDBEARING_YEARS = 35
_IN_THOUSANDS = "If it is in thousands, set multiply = 1000"


def warn_of_suspect_tables(
    tables: Mapping[str, Table], config: Config, history: History, log: ValidationLog
) -> None:
    """Make each check for which the tables suffice, on the years up to the base date."""
    stocks = {"population": history.population} if history.population else {}
    if "exposure" in tables:
        recorded = tables["exposure"]
        frame = recorded.frame.filter(pl.col("year") < history.base_year)
        if not frame.is_empty():
            stocks["exposure"] = stock_grid(replace(recorded, frame=frame))
    if not stocks:
        return
    findings = _judge_units(stocks, history)
    # Counts in the wrong units would fail every comparison with another table.
    misscaled = {name for name, _ in findings}
    lifelike = {name: stock for name, stock in stocks.items() if _is_lifelike(stock)}
    if not lifelike:
        for name, message in findings:
            log.warn(tables[name].source, message)
        return

    for name, stock in lifelike.items():
        scale = 1000.0 if name in misscaled else 1.0
        rounding = _find_rounding(stock.values)
        # Every table has the same regions, so one stock is enough.
        if name == next(iter(lifelike)):
            findings += [(name, text) for text in _judge_regions(tables[name], stock)]
        exchange = find_exchanged_stocks(Grid(stock.labels, stock.values * scale), rounding * scale)
        if exchange:
            findings.append((name, _describe_exchange(exchange)))
            lifelike[name] = _undo_exchange(stock, exchange)

    name, stock = next(iter(lifelike.items()))
    if name not in misscaled:
        date = history.stock_date if name == "population" else 0.5
        for table in sorted(history.tables.keys() & _CRUDE_RATES.keys() - misscaled):
            messages = _judge_events(history.tables[table], stock, date, config)
            findings += [(table, message) for message in messages]
    for name, message in findings:
        log.warn(f"SUSPECT: {tables[name].source}", message)


def _is_lifelike(stock: Grid) -> bool:
    """Whether the counts vary as real ones do. A made-up table repeats a few numbers."""
    cells = stock
    if "age" in stock.labels:
        cells = Grid(stock.labels, np.nan_to_num(stock.values)).sum_to({"age"})
    return len(np.unique(cells.values[cells.values > 0])) >= max(3, min(cells.values.size / 2, 8))


def _find_rounding(counts: Floats) -> float:
    """The largest unit of which the counts are multiples, or 0 if they have over three decimals."""
    thousandths = 1000 * counts[np.isfinite(counts)].clip(max=1e12)
    if not thousandths.size or abs(thousandths - thousandths.round()).max() > 1e-3:
        return 0.0
    return float(np.gcd.reduce(thousandths.round().astype(np.int64))) / 1000


def _judge_units(stocks: Mapping[str, Grid], history: History) -> list[tuple[str, str]]:
    """Find the tables that are not in persons, and give each one's name with a message."""
    at_risk = "exposure" if "exposure" in stocks else "population"
    rates = {name: rate for name, events in history.tables.items() if (rate := _crude_rate(events))}
    limits = {name: _CRUDE_RATES.get(name, _CRUDE_MIGRATION) for name in rates}
    high = [name for name, rate in rates.items() if rate > limits[name][2]]
    low = [name for name, rate in rates.items() if rate < limits[name][0]]
    plausible = [name for name in rates if name in _CRUDE_RATES and name not in (*high, *low)]
    factor = np.median([rates[name] / limits[name][1] for name in high]) if high else 1

    findings = []
    if factor > 60 and not plausible:
        # A population may have a tenth of the typical rates, or four times them.
        unit = 1000 if factor < 4000 else 10 ** round(math.log10(factor))
        figures = listing([f"{rates[name]:.3g} for {name}" for name in high])
        words = "thousands" if unit == 1000 else f"units of {unit:,}"
        evidence = f"it gives implausible overall rates a person-year: {figures}"
        findings.append((at_risk, f"{evidence}. If it is in {words}, set multiply = {unit}"))
        high = []
    for name in (*low, *high):
        remedy = _IN_THOUSANDS if name in low else "Check its units, and set multiply to mend them"
        evidence = f"the overall rate of {rates[name]:.3g} a person-year is implausible"
        findings.append((name, f"{evidence}. {remedy}"))
    if len(stocks) == 2:
        people, person_years = (np.nanmax(_totals_by_year(stock)) for stock in stocks.values())
        if 0 < 100 * people < person_years:
            evidence = f"it has {people:,.0f} people, for {person_years:,.0f} person-years a year"
            findings.append(("population", f"{evidence}. {_IN_THOUSANDS}"))
    if findings or "population" not in stocks:
        return findings

    # Whole events at plausible rates show that the population is in persons.
    fractional = [name for name in rates if _fractional_share(history.tables[name].counts) > 0.3]
    if {*plausible} <= {*fractional} and (smallness := _judge_stock_size(stocks["population"])):
        findings.append(("population", f"{smallness}. {_IN_THOUSANDS}"))
        evidence = "its counts have fractions, and are on the scale of the population"
        findings += [(name, f"{evidence}. {_IN_THOUSANDS}") for name in fractional]
    return findings


def _crude_rate(events: Events) -> float:
    """Events per person-year in the whole table, or 0 if that is not known."""
    if events.exposure is None:
        return 0.0
    exposure = events.usable_exposure
    person_years = (exposure.max(axis=2) if "destination" in events.labels else exposure).sum()
    if events.name == "births" and "age" not in events.labels:
        # This exposure is such that the rate is total fertility.
        person_years *= _CHILDBEARING_YEARS
    return float(events.counts.sum(where=exposure > 0) / person_years) if person_years else 0.0


def _totals_by_year(stock: Grid) -> Floats:
    return np.asarray(np.nansum(stock.along(_AXES), axis=(1, 2, 3)))


def _fractional_share(counts: Floats) -> float:
    positive = counts[counts > 0]
    return float((abs(positive - positive.round()) > 1e-6).mean()) if positive.size else 0.0


def _judge_stock_size(stock: Grid) -> str | None:
    """Give the evidence, if any, that the last stock alone shows it to be in thousands."""
    if len(stock.labels.get("sex", ())) != 2 or "age" not in stock.labels:
        return None
    people = np.nan_to_num(stock.along(_AXES)[-1])
    people = people[people.any(axis=(1, 2))]
    if not people.size or not _is_lifelike(stock):
        return None
    sizes, rounding = people.sum(axis=(1, 2)), _find_rounding(people)
    shares = sizes[:, None, None] * people.sum(axis=0) / sizes.sum()
    is_proportional = len(sizes) > 1 and ((people - shares) ** 2).mean() <= rounding**2 / 10 + 1e-12
    fractions = _fractional_share(people)
    # Thousands have at most three decimals. Estimates for small places may have any number.
    largest_median = 50_000 if fractions > 0.3 and rounding else 5000
    if is_proportional or rounding > 1 or np.median(sizes) > largest_median or sizes.sum() > 2e6:
        return None

    # Among children, only chance sets the share of boys. In thousands it varies far too little.
    lower = np.array(AgeGroups.from_labels(stock.labels["age"]).lower)
    is_child = lower < 15
    if not is_child.any():
        return None
    starts = np.unique(lower[is_child] // 5, return_index=True)[1]
    girls, boys = np.moveaxis(np.add.reduceat(people[..., is_child], starts, axis=-1), 1, 0)
    children = girls + boys
    freedom = int((children > 0).sum()) - 1
    if freedom < 1 or not girls.any() or not boys.any():
        return None
    share = boys.sum() / children.sum()
    chi_square = ratio((boys - share * children) ** 2, share * (1 - share) * children).sum()
    if not 1e-12 < chi_square < 0.25 * freedom:
        return None
    if chdtr(freedom, chi_square) > (0.05 if fractions > 0.3 else 1e-6):
        return None
    evidence = f"it has {sizes.sum():,.0f} people in {stock.labels['year'][-1]}"
    if len(sizes) > 1:
        evidence += f", {np.median(sizes):,.0f} in the median region"
    if fractions > 0.3:
        return f"{evidence}, and {fractions:.0%} of its counts have fractions"
    return (
        f"{evidence}, and the share of boys among children has {chi_square / freedom:.0%} of the "
        "variance that chance would give so few"
    )


def _judge_regions(table: Table, stock: Grid) -> list[str]:
    """Give a message if some regions are sums of others."""
    regions = stock.labels.get("region", ())
    if len(regions) < 3:
        return []
    people = stock.along(_AXES)
    # Years that are far apart tell the most.
    step = math.ceil(len(people) / max(1, MAX_CELLS // people[0, 0].size))
    cells = np.moveaxis(people[::-step], 1, 0).reshape(len(regions), -1)
    # A region that starts late costs its early years, and one that has ended is left out.
    is_current = np.isfinite(people[-1]).mean(axis=(1, 2)) > 0.5
    cells = np.nan_to_num(cells[:, np.isfinite(cells[is_current]).all(axis=0)])
    cells[~is_current] = 0
    row_of = {region: row for row, region in enumerate(regions)}
    listed = table.frame["region"].unique(maintain_order=True)
    in_file = np.array([row_of[region] for region in listed if region in row_of])
    orders = [in_file, np.arange(len(regions))]
    nests = find_nests(cells, orders, _find_rounding(people[-1]))
    if not nests:
        return []

    sizes = np.nansum(people[-1], axis=(1, 2))
    nests.sort(key=lambda nest: -sizes[nest.total])

    def describe(nest: Nest) -> str:
        total = f"{regions[nest.total]!r} ({sizes[nest.total]:,.0f})"
        names = [repr(regions[part]) for part in nest.parts]
        if len(names) == 1:
            return f"{total} is the same as {names[0]}"
        parts = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
        relation = "the sum" if nest.times == 1 else f"1/{nest.times} of the sum"
        return f"{total} is {relation} of {parts} ({sizes[nest.parts].sum():,.0f})"

    shown = "; ".join(map(describe, nests[:3]))
    if len(nests) > 3:
        shown += f"; and {len(nests) - 3:,} more likewise"
    totals = ", ".join(json.dumps(regions[nest.total], ensure_ascii=False) for nest in nests)
    remedy = f"Keep one level of regions in every table: set exclude.region = [{totals}]"
    if any(nest.times > 1 for nest in nests):
        remedy += ", with the other regions that hold smaller ones"
    remedy += ". For moves between regions, exclude them as origin and as destination"
    year = stock.labels["year"][-1]
    return [f"people are counted more than once. In {year}, and cell by cell, {shown}. {remedy}"]


def _describe_exchange(exchange: Exchange) -> str:
    if affected := exchange.years or [*map(repr, exchange.regions)]:
        return (
            f"the sexes look exchanged in {listing(affected)}: {exchange.evidence}. "
            "Exchange them in those rows"
        )
    return (
        f"the sexes look exchanged: {exchange.evidence}. Correct the file, or exchange "
        'its labels as in labels.sex = { male = "female", female = "male" }'
    )


def _undo_exchange(stock: Grid, exchange: Exchange) -> Grid:
    """Mend the stocks, so that their fault is not laid on the deaths too."""
    is_wrong = np.ones(1, dtype=bool)
    for name, affected in (("year", exchange.years), ("region", exchange.regions)):
        if affected:
            levels = stock.labels[name]
            marks = Grid({name: levels}, np.isin(levels, affected).astype(float))
            is_wrong = marks.along(stock.labels) > 0
    mirrored = np.flip(stock.values, axis=list(stock.labels).index("sex"))
    return Grid(stock.labels, np.where(is_wrong, mirrored, stock.values))


def _judge_events(events: Events, stock: Grid, stock_date: float, config: Config) -> list[str]:
    """Give a message for each way in which births or deaths do not fit the stocks."""
    if not events.labels.keys() - {"age"} <= stock.labels.keys():
        return []
    # Rounding wipes out the children and the old of the smallest places.
    if (rounding := _find_rounding(stock.along(_AXES)[-1])) > 1 and (
        np.nanmean(stock.values) < 1.5 * rounding
    ):
        return []
    if (comparison := Comparison.of(events, stock, stock_date)) is None:
        return []
    entry = config.events_entry(events.name)
    exceptional = {*config.projection.exceptional_years, *entry.exceptional_years}
    messages = []
    if events.name == "births":
        excess = find_excess_births(events, comparison, exceptional)
    else:
        open_age = AgeGroups.from_labels(stock.labels["age"]).lower[-1]
        excess = find_excess_deaths(events, comparison, open_age, exceptional)
        if exchange := find_exchanged_deaths(events, comparison):
            messages.append(_describe_exchange(exchange))
    return [*messages, _describe_excess(events, excess)] if excess else messages


def _describe_excess(events: Events, excess: Excess) -> str:
    length, spacing = excess.length, find_spacing(events)
    span = f"{length or 'several'} years"
    if excess.years:
        return (
            f"in {listing(excess.years)}, {excess.evidence}. If those counts cover {span}, "
            "give single years. If they are right, list them in exceptional_years"
        )
    if length is None and len(events.labels["year"]) == 1:
        return f"{excess.evidence}. If its counts cover {span}, set interval to their number"
    if len(events.labels["year"]) == 1 or (spacing and length and spacing >= length):
        apart = f", and its years are {spacing} apart" if spacing else ""
        return (
            f"{excess.evidence}{apart}. If each count covers {span}, set interval = {length} "
            "and label each period by its first year"
        )
    factor = f"= {events.interval / length:.4g}" if length else "to one over their number"
    return (
        f"{excess.evidence}. If the counts are rolling sums over {span}, give single years, or "
        f"label each sum by its middle year and set multiply {factor}. "
        "Setting interval would use each event several times"
    )
