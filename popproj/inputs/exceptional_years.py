"""Keeps exceptional years and breaks in a series from setting a trend."""

from dataclasses import replace

import numpy as np

from popproj.config.sections import Config, EventsEntry
from popproj.demography.history import TABLES_OF, History
from popproj.errors import ValidationLog, listing


def mask_exceptional_years(
    history: History, config: Config, log: ValidationLog | None = None
) -> History:
    """Make the counts of exceptional years unknown, and record each table's breaks."""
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
    return replace(history, tables=tables)
