"""The `rates` table: quantiles over trajectories, beside the direct estimates."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from popproj.arrays import ratio
from popproj.components.factors import Factors
from popproj.tables.ages import parse_age
from popproj.tables.events import Events
from popproj.tables.grid import Grid, Labels, key_frame, shape_of
from popproj.tables.result_schemas import QUANTILES
from popproj.workflow.fitted import Fitted

MOST_TRAJECTORIES = 500
_CELLS_AT_ONCE = 4000


class RateSample(NamedTuple):
    """`values` is [trajectory, cell], with one row if the rates are the same in all."""

    component: str
    stage: str
    kind: str
    labels: Labels
    trajectories: range
    values: NDArray[np.float32]


def sample_rates(
    fitted: Fitted,
    estimates: Factors | None,
    forecast: Factors,
    trajectories: range,
    years: tuple[int, ...],
) -> list[RateSample]:
    wanted = range(trajectories.start, min(trajectories.stop, MOST_TRAJECTORIES + 1))
    if not wanted:
        return []
    samples = []
    for stage, factors in (
        ("fitted", estimates),
        ("forecast", forecast),
    ):
        if factors is None:
            continue
        grid = factors.by_region(fitted.component, fitted.history.regions)
        own_years = fitted.events_of(factors).labels["year"] if stage == "fitted" else years
        labels = {
            "year": own_years,
            **{name: levels for name, levels in grid.labels.items() if name != "trajectory"},
        }
        values = grid.along(("trajectory", *labels))[: len(wanted)]
        values = np.broadcast_to(values, (len(values), *shape_of(labels))).reshape(len(values), -1)
        varying = wanted if "trajectory" in grid.labels else range(1, 2)
        samples.append(
            RateSample(
                fitted.component, stage, factors.kind, labels, varying, values.astype(np.float32)
            )
        )
    return samples


class RateQuantiles:
    """Keeps the samples in files, so that memory does not grow with them."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._latest: dict[tuple[str, str], RateSample] = {}

    def add(self, sample: RateSample) -> None:
        key = (sample.component, sample.stage)
        if key not in self._latest or sample.trajectories.start > 1:
            self._latest[key] = sample._replace(values=sample.values[:0].copy())
            with self._path(sample).open("ab") as file:
                sample.values.tofile(file)

    def frames(self, fits: list[Fitted]) -> Iterator[pl.DataFrame]:
        by_component = {fitted.component: fitted for fitted in fits}
        for sample in self._latest.values():
            frame = key_frame(sample.labels).with_columns(
                component=pl.lit(sample.component),
                stage=pl.lit(sample.stage),
                kind=pl.lit(sample.kind),
                method=pl.lit(by_component[sample.component].method, pl.String),
                **self._quantiles(sample),
            )
            if sample.stage == "fitted" and (table := by_component[sample.component].events):
                frame = frame.with_columns(
                    direct=_direct(table.in_years(sample.labels["year"]), sample)
                )
            yield with_age_bounds(frame)

    def _path(self, sample: RateSample) -> Path:
        return self._scratch / f"{sample.component}-{sample.stage}.float32"

    def _quantiles(self, sample: RateSample) -> dict[str, Any]:
        values = np.memmap(self._path(sample), np.float32, "r").reshape(-1, sample.values.shape[1])
        # Sorting first is several times faster than NumPy's selection of each quantile.
        blocks = (
            np.sort(values[:, start : start + _CELLS_AT_ONCE].T.copy())
            for start in range(0, values.shape[1], _CELLS_AT_ONCE)
        )
        place = np.array(list(QUANTILES.values())) * (len(values) - 1)
        below, above, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
        quantiles = np.concatenate(
            [block[:, below] * (1 - share) + block[:, above] * share for block in blocks]
        )
        return dict(zip(QUANTILES, quantiles.T, strict=True))


def _direct(events: Events, sample: RateSample) -> pl.Series:
    counts, exposure = events.counts, events.exposure
    if "destination" in events.labels:
        counts = np.where(
            np.eye(counts.shape[1], dtype=bool)[(None, ..., *[None] * (counts.ndim - 3))], 0, counts
        ).sum(axis=2)
        exposure = None if exposure is None else exposure[:, :, 0]
    if sample.kind == "count" or exposure is None:
        exposure = np.array(float(events.interval))
    direct = Grid(events.exposure_labels, ratio(counts, exposure, np.nan)).rename(origin="region")
    if direct.labels != sample.labels:
        return pl.Series([None] * sample.values.shape[1], dtype=pl.Float64)
    return pl.Series(direct.values.ravel()).fill_nan(None)


def with_age_bounds(frame: pl.DataFrame) -> pl.DataFrame:
    """Results hold an age label as `age_group`, and its lower bound as `age`."""
    if "age" not in frame.columns:
        return frame
    is_enum = isinstance(frame["age"].dtype, pl.Enum)
    ages = frame["age"] if is_enum else frame["age"].cast(pl.Enum(frame["age"].unique().sort()))
    assert isinstance(ages.dtype, pl.Enum)
    lower = pl.Series(
        [bounds[0] for bounds in map(parse_age, ages.dtype.categories) if bounds], dtype=pl.Int32
    )
    return frame.with_columns(age_group=ages, age=lower.gather(ages.to_physical()))
