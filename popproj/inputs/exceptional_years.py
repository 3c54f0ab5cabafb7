"""Keeps exceptional years and breaks in a series from setting a trend."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from popproj.config.sections import Config, EventsEntry
from popproj.demography.history import INTERNATIONAL, TABLES_OF, History
from popproj.errors import ValidationLog, listing
from popproj.net_migration.past_rates import regional_totals
from popproj.numerics.arrays import Booleans, Floats
from popproj.tables.events import Events

# A spike must pass both limits of either pair: a ratio to the years around it, and a number of sds.
_SPIKE_SIZES = ((1.5, 4.0), (2.0, 2.5))
# It must also exceed this many Poisson sds, since small counts vary by chance.
_CHANCE_SDS = 4.0
_FEWEST_PERIODS = 5


def mask_exceptional_years(
    history: History,
    config: Config,
    searched: Collection[str] = (),
    log: ValidationLog | None = None,
) -> History:
    """Make the counts of exceptional years unknown, and record each table's breaks.

    The `searched` components lose the spikes of international migration too, though nobody has
    marked them.
    """
    tables = dict(history.tables)
    for names in TABLES_OF.values():
        # One model fits both in and out totals, so a setting of either applies to both.
        entries = [entry for entry in map(config.data.get, names) if isinstance(entry, EventsEntry)]
        years = {*config.projection.exceptional_years}
        years.update(year for entry in entries for year in entry.exceptional_years)
        breaks = sorted({year for entry in entries for year in entry.breaks})
        for name in (name for name in names if name in tables):
            events, table_years = tables[name], tables[name].labels["year"]
            counts = events.counts
            if exceptional := sorted(years.intersection(table_years)):
                counts = counts.copy()
                counts[np.isin(table_years, exceptional)] = np.nan
                if log:
                    message = f"{listing(exceptional)} is exceptional, so no model is fitted to it"
                    log.warn(f"[data] {name}", message)
            inside = tuple(year for year in breaks if table_years[0] < year <= table_years[-1])
            tables[name] = replace(events, counts=counts, breaks=inside)
    for name in INTERNATIONAL:
        if name in searched and name in tables:
            tables[name] = _mask_spikes(tables[name], log or ValidationLog())
    subgroups = {
        group: mask_exceptional_years(each, config, searched)
        for group, each in history.subgroups.items()
    }
    return replace(history, tables=tables, subgroups=subgroups)


def _mask_spikes(events: Events, log: ValidationLog) -> Events:
    """Make unknown the years in which the country's total, or one region's, has a spike."""
    if events.interval > 1:
        return events
    years, totals = np.array(events.labels["year"]), regional_totals(events)
    # A region that is unknown in some years would make the country's total jump.
    is_known = np.isfinite(totals)
    is_steady = is_known[is_known.any(axis=1)].all(axis=0)
    is_break = np.isin(years, events.breaks)
    regional = np.transpose([_find_spikes(series, is_break) for series in totals.T])
    # The country's spike may be a few regions' alone, so it is sought among the others.
    is_whole = np.array(regional.all(axis=1, keepdims=True))
    for row, is_other in enumerate(is_steady & ~regional):
        is_whole[row] |= _find_spikes(totals[:, is_other].sum(axis=1), is_break)[row]
    is_spike = regional | is_whole
    if not is_spike.any():
        return events
    regions = events.labels.get("region", ("",))
    found = [
        str(years[row]) if is_whole[row, 0] else f"{years[row]} in {regions[column]!r}"
        for row, column in np.argwhere(is_spike)
    ]
    message = (
        f"{listing(list(dict.fromkeys(found)))} is far from the years around it, so it is taken "
        "as exceptional and the default model is not fitted to it. If a new level starts there, "
        "list the year in breaks"
    )
    log.warn(f"[data] {events.name}", message)
    is_spike = is_spike.reshape(*is_spike.shape, *[1] * (events.counts.ndim - 2))
    is_spike = is_spike if "region" in events.labels else is_spike[:, 0]
    return replace(events, counts=np.where(is_spike, np.nan, events.counts))


def _find_spikes(totals: Floats, is_break: Booleans) -> Booleans:
    """Mark the years that lie far above both their neighbours, or far below both.

    The last year's second neighbour is the median of the five before it.
    """
    is_spike, is_known = np.zeros(len(totals), dtype=bool), np.isfinite(totals)
    if is_known.sum() < _FEWEST_PERIODS:
        return is_spike
    counts = totals[is_known] + 1
    logs = np.log(counts)
    after = np.append(logs[2:], np.median(logs[-6:-1]))
    gaps = np.array([logs[1:] - logs[:-1], logs[1:] - after])
    gap = np.abs(gaps).min(axis=0) * (gaps.prod(axis=0) > 0)
    # A series may wander or scatter. The median absolute value of a normal is 2/3 of its sd.
    sd = 1.5 * min(np.median(np.abs(np.diff(logs))), np.median(np.abs(logs - np.median(logs))))
    chance = _CHANCE_SDS * np.sqrt(1 / counts[1:] + 1 / counts[:-1])
    least = min(max(np.log(times), sds * sd) for times, sds in _SPIKE_SIZES)
    is_spike[np.flatnonzero(is_known)[1:]] = gap > np.maximum(least, chance)
    return is_spike & ~is_break
