"""Keeps exceptional years and breaks in a series from setting a trend."""

from dataclasses import replace

import numpy as np

from popproj.config.sections import Config, EventsEntry
from popproj.demography.history import TABLES_OF, History
from popproj.errors import ValidationLog, listing


def mask_exceptional_years(
    history: History, config: Config, log: ValidationLog | None = None
) -> History:
    """With the counts of exceptional years unknown, and each table's breaks."""
    tables = dict(history.tables)
    for names in TABLES_OF.values():
        # In and out totals are one model's, so what is said of either holds for both.
        entries = [own for own in map(config.data.get, names) if isinstance(own, EventsEntry)]
        years = {*config.projection.exceptional_years}
        years.update(year for entry in entries for year in entry.exceptional_years)
        breaks = sorted({year for entry in entries for year in entry.breaks})
        for name in (own for own in names if own in tables):
            events, own = tables[name], tables[name].labels["year"]
            counts = events.counts
            if exceptional := sorted(years.intersection(own)):
                counts = counts.copy()
                counts[np.isin(own, exceptional)] = np.nan
                if log:
                    message = f"{listing(exceptional)} is exceptional, so no model is fitted to it"
                    log.warn(f"[data] {name}", message)
            inside = tuple(year for year in breaks if own[0] < year <= own[-1])
            tables[name] = replace(events, counts=counts, breaks=inside)
    return replace(history, tables=tables)
