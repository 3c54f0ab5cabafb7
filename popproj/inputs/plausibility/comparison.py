"""Lines up a table of births or deaths with the stocks before and after each period."""

from dataclasses import dataclass

import numpy as np

from popproj.demography import standards
from popproj.demography.graduation import graduate
from popproj.inputs.plausibility.stock_counts import STOCK_AXES
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid

MAX_YEARS_TO_STOCK = 10
_MIN_KNOWN_SHARE = 0.8


@dataclass(frozen=True)
class Comparison:
    """A table of events and the stocks around each period, added up over the regions known in all.

    `counts` are [period, sex, age group] for one year, and `before`, `after` and `nearest` are
    [period, sex, single age]. An axis that the table lacks has length one. `times` are the middles
    of the periods, and the `dates` of the stocks before and after are [period, 2].
    """

    years: Floats
    times: Floats
    dates: Floats
    counts: Floats
    before: Floats
    after: Floats
    nearest: Floats

    @classmethod
    def of(cls, events: Events, stock: Grid, stock_date: float) -> "Comparison | None":
        """Line up the events with the stocks. None if no period has stocks of all ages near it."""
        groups = AgeGroups.from_labels(stock.labels.get("age", ["0+"]))
        if len(groups) < 3 or groups.edges[0] > 0 or groups.lower[-1] < 60 or groups.edges[-1] < 90:
            return None
        # A fit may have only the women who bear the children.
        sexes = len(stock.labels.get("sex", ()))
        if "sex" not in events.labels and sexes != 2 and (sexes or events.name == "births"):
            return None
        if "sex" in events.labels:
            if not {*events.labels["sex"]} <= {*stock.labels.get("sex", ())}:
                return None
            stock = stock.select("sex", events.labels["sex"])
        if "region" in events.labels:
            stock = stock.select("region", events.labels["region"])
        people = stock.along(STOCK_AXES)
        counts = Grid(events.labels, events.counts).along(STOCK_AXES)
        has_people, has_counts = (
            np.isfinite(cells).mean(axis=(2, 3)) >= _MIN_KNOWN_SHARE for cells in (people, counts)
        )
        if "region" not in events.labels:
            has_people &= has_people.all(axis=1, keepdims=True)
        if not (usable := np.flatnonzero(has_people.any(axis=1))).size:
            return None
        dates = np.array(stock.labels["year"])[usable] + stock_date
        later = np.searchsorted(dates, events.times, side="right").clip(0, len(dates) - 1)
        pairs = np.stack([np.maximum(later - 1, 0), later], axis=1)
        distances = abs(dates[pairs] - events.times[:, None])
        is_known = has_counts & has_people[usable[pairs]].all(axis=1)
        kept = is_known.any(axis=1) & (distances.min(axis=1) <= MAX_YEARS_TO_STOCK)
        if not kept.any():
            return None
        is_known, pairs = is_known[kept], pairs[kept]

        def add_up(cells: Floats) -> Floats:
            summed = np.where(is_known[..., None, None] & (cells > 0), cells, 0).sum(axis=1)
            return np.asarray(summed if "sex" in events.labels else summed.sum(1, keepdims=True))

        before, after = (graduate(add_up(people[rows]), groups) for rows in usable[pairs].T)
        is_after = distances[kept].argmin(axis=1)[:, None, None] == 1
        return cls(
            np.array(events.labels["year"])[kept],
            events.times[kept],
            dates[pairs],
            add_up(counts[kept]) / events.interval,
            before,
            after,
            np.where(is_after, after, before),
        )

    def standard_deaths(self, events: Events) -> Floats:
        """The deaths that the standard schedule would give in each cell of `counts`."""
        edges = events.age_edges if "age" in events.labels else np.array([0.0, AGE_LIMIT])
        return np.asarray((self.nearest * standards.MORTALITY) @ overlap(edges).T)
