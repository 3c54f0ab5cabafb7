"""A monthly series steers a component's national count in the first years, and then fades."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from popproj.config.steering_sections import NowcastSettings
from popproj.demography.history import TABLES_OF, History
from popproj.engine.rates import HalfStepRates
from popproj.errors import ValidationLog, refuse
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Sampling
from popproj.steering.national_counts import scale_rates, solve_multipliers
from popproj.steering.protocols import StepContext
from popproj.tables.events import Events

# `dlm` brings JAX, which takes seconds to import, so only a run with a nowcast loads it.
if TYPE_CHECKING:
    from popproj.dlm import Fit
    from popproj.dlm.series import Series

# A series may end at most this many years before the base date.
_MAX_YEARS_BEHIND = 2
_LEAST_TOTAL = 0.5


@dataclass(frozen=True)
class NowcastWindow:
    """The part of a series that steers a projection.

    It has `years` years from the period `start`. `reference` is an earlier span whose count the
    component's table gives: its first period, the one after its last, and that count.
    """

    series: "Series"
    start: int
    years: int
    reference: tuple[int, int, float] | None

    @classmethod
    def of(
        cls, component: str, settings: NowcastSettings, history: History, log: ValidationLog
    ) -> "NowcastWindow":
        from popproj.dlm.series import Series

        whole = Series.read(settings.path)
        series = whole.before(whole.period(settings.until) + 1 if settings.until else whole.stop)
        log.warnings.extend(series.warnings)
        start = round((history.base_year + history.stock_date) * series.frequency)
        if not series.first < start <= series.stop + _MAX_YEARS_BEHIND * series.frequency:
            span = f"{series.label(series.first)} to {series.label(series.stop - 1)}"
            fault = f"it covers {span}, and the projection starts in {series.label(start)}"
            raise refuse(series.source, fault, "Give a series that runs up to about the base date")
        if (later := series.stop - start) > 0:
            message = f"the nowcast of {component} uses {later} periods after the base date"
            log.warn(series.source, message)
        years = settings.years or max(math.ceil(later / series.frequency), 1)
        tables = [history.tables[name] for name in TABLES_OF[component] if name in history.tables]
        return cls(series, start, years, _find_reference(series, tables[0]) if tables else None)


def _find_reference(series: "Series", events: Events) -> tuple[int, int, float]:
    """Find the latest complete period of the table that the series covers.

    If the series has zeros, both must have events in it, or their ratio would mean nothing.
    """
    counts = events.counts
    if "destination" in events.labels:
        counts = counts[:, ~np.eye(counts.shape[1], dtype=bool)]
    for year, year_counts in zip(events.labels["year"][::-1], counts[::-1], strict=True):
        start = round((year + events.year_starts) * series.frequency)
        stop = start + events.interval * series.frequency
        if series.first <= start and stop <= series.stop and np.isfinite(year_counts).all():
            seen = np.nansum(series.counts[start - series.first : stop - series.first])
            if not series.has_zeros or (seen and year_counts.any()):
                return start, stop, float(year_counts.sum())
    fault = f"it covers no period for which the {events.name} table is complete"
    fault += " and both have events" * series.has_zeros
    raise refuse(series.source, fault, "Give one, so that the two can be put on the same scale")


@dataclass(frozen=True)
class Nowcast:
    """One component's national counts, [trajectory, year from the base].

    After those years, the log of the multiplier that met them is multiplied by `fade` each year.
    """

    totals: Floats
    fade: float


@dataclass(frozen=True)
class NowcastSteering:
    """Scales rates to the nowcasts, which go by component, and lets the multipliers fade after."""

    nowcasts: dict[str, Nowcast]

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        totals = {
            component: nowcast.totals[np.array(step.trajectories) - 1, step.index]
            for component, nowcast in self.nowcasts.items()
            if step.index < nowcast.totals.shape[1]
        }
        multipliers = {
            component: multiplier ** self.nowcasts[component].fade
            for component, multiplier in step.memory.get("nowcast", {}).items()
        }
        fading = {
            name: multiplier for name, multiplier in multipliers.items() if name not in totals
        }
        multipliers |= solve_multipliers(totals, scale_rates(rates, fading), step, "[nowcast]")
        step.memory["nowcast"] = multipliers
        step.reported_multipliers.extend(
            (name, multipliers[name][:, None, None, None]) for name in self.nowcasts
        )
        return scale_rates(rates, multipliers)


def fit_nowcast(
    window: NowcastWindow,
    settings: NowcastSettings,
    trajectories: int,
    seed: int,
    log: ValidationLog,
) -> tuple[Nowcast, "Fit"]:
    """Fit the series, and draw one path of annual totals for each trajectory.

    The series may count other events than the table does, so only its growth is used.
    """
    from popproj.dlm import fit

    series = window.series
    model = fit(series, settings.model, method=settings.method, sampling=Sampling(seed))
    log.warnings.extend(model.sampling_warnings(series.source))
    stop = window.start + window.years * series.frequency
    paths = model.paths(max(stop, series.stop), range(1, trajectories + 1), seed)
    periods = paths[:, window.start - series.first : stop - series.first]
    totals = periods.reshape(trajectories, window.years, -1).sum(axis=-1)
    if series.has_zeros:
        # A multiplier of zero would never fade.
        totals = np.maximum(totals, _LEAST_TOTAL)
    if window.reference:
        start, stop, count = window.reference
        totals *= count / paths[:, start - series.first : stop - series.first].sum(axis=1)[:, None]
    return Nowcast(totals, settings.fade), model
