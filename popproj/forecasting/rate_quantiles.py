"""The `rates` table: quantiles over trajectories, beside the direct estimates."""

import json
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.rate_samples import (
    RateSample,
)
from popproj.numerics.arrays import ratio, sorted_quantiles
from popproj.tables.ages import parse_age
from popproj.tables.events import Events
from popproj.tables.file_operations import retry
from popproj.tables.grid import GROUPS, Grid, all_pairs, key_frame, shape_of
from popproj.tables.result_schemas import QUANTILES

PROFILES = "flow_profiles"
_CELLS_AT_ONCE = 10_000


class RateQuantiles:
    """Collects samples of rates, and gives their quantiles.

    They are kept in files, so that memory does not grow with them and a resumed run has them.
    Those of the first `done` trajectories are already there.
    """

    def __init__(self, scratch: Path, done: int = 0) -> None:
        self._folder = scratch / "rates"
        self._folder.mkdir(exist_ok=True)
        for path in self._list_files("*"):
            if int(path.name.partition("-")[0]) > done:
                retry(path.unlink)

    def _list_files(self, ending: str) -> list[Path]:
        """The samples' files, without those that a file manager adds, such as Thumbs.db."""
        return sorted(self._folder.glob(f"{'[0-9]' * 7}-{ending}"))

    def add(self, samples: list[RateSample]) -> None:
        for sample in samples:
            name = f"{sample.trajectories.start:07}-{sample.name}"
            if sample.trajectories.start == 1:
                (self._folder / f"{name}.json").write_text(json.dumps(sample[:4]), encoding="utf-8")
            (self._folder / f"{name}.float32").write_bytes(sample.values.tobytes())

    def condense(self) -> None:
        """Replace the samples by their quantiles, once all are there and committed."""
        for path, sample in self._list_samples():
            if not (kept := path.with_suffix(".npy")).exists():
                with (unfinished := path.with_suffix(".partial")).open("wb") as file:
                    np.save(file, list(self._find_quantiles(path, sample).values()))
                retry(partial(unfinished.replace, kept))
            for values in self._list_files(f"{sample.name}.float32"):
                retry(values.unlink)

    def _list_samples(self) -> Iterator[tuple[Path, RateSample]]:
        """Each kind of sample, without its values, and the file that describes it."""
        for path in self._list_files("*.json"):
            component, stage, kind, labels = json.loads(retry(path.read_bytes))
            labels = {name: tuple(levels) for name, levels in labels.items()}
            yield (
                path,
                RateSample(component, stage, kind, labels, range(0), np.zeros(0, np.float32)),
            )

    def frames(self, fits: list[PooledFit]) -> Iterator[tuple[str, pl.DataFrame]]:
        """Give the quantiles as frames, each with the name of its table."""
        by_component = {fit.component: fit for fit in fits}
        for path, sample in self._list_samples():
            if sample.stage == PROFILES:
                frame = key_frame(sample.labels).with_columns(**self._find_quantiles(path, sample))
                yield (
                    PROFILES,
                    add_age_bounds(frame.filter(pl.col("origin") != pl.col("destination"))),
                )
                continue
            frame = key_frame(sample.labels).with_columns(
                component=pl.lit(sample.component),
                stage=pl.lit(sample.stage),
                kind=pl.lit(sample.kind),
                method=pl.lit(by_component[sample.component].method, pl.String),
                **self._find_quantiles(path, sample),
            )
            if sample.stage == "fitted" and (table := by_component[sample.component].events):
                frame = frame.with_columns(
                    **_compute_direct_estimates(table.in_years(sample.labels["year"]), sample)
                )
            yield sample.table, add_age_bounds(frame)

    def _find_quantiles(self, path: Path, sample: RateSample) -> dict[str, Any]:
        if (kept := path.with_suffix(".npy")).exists():
            return dict(zip(QUANTILES, np.load(kept), strict=True))
        cells = math.prod(shape_of(sample.labels))
        paths = self._list_files(f"{sample.name}.float32")
        blocks = []
        # A span of cells at a time, since the samples of a large country do not fit in memory.
        for start in range(0, cells, _CELLS_AT_ONCE):
            span = slice(start, start + _CELLS_AT_ONCE)
            parts = [_read_cells(each, cells, span) for each in paths]
            ordered = np.ascontiguousarray(np.concatenate(parts).T)
            ordered.sort()
            blocks.append(sorted_quantiles(ordered, list(QUANTILES.values())))
        return dict(zip(QUANTILES, np.hstack(blocks), strict=True))


def _read_cells(path: Path, cells: int, span: slice) -> NDArray[np.float32]:
    """Copy some columns of a sample. No map stays open, since Windows could not delete its file."""
    mapped = retry(lambda: np.memmap(path, np.float32, "r"))
    return np.array(mapped.reshape(-1, cells)[:, span])


def _compute_direct_estimates(events: Events, sample: RateSample) -> dict[str, pl.Series]:
    """The columns `direct` and `exposure`, if the sample has the table's cells."""
    counts, exposure = events.counts, events.exposure
    if "destination" in events.labels:
        is_move = all_pairs(("origin", "destination"), events.labels["origin"]).along(events.labels)
        counts = np.where(is_move, counts, 0).sum(axis=2)
        exposure = None if exposure is None else exposure[:, :, 0]
    if "new_subgroup" in events.labels:
        others = all_pairs(GROUPS, events.labels["subgroup"]).along(events.labels)
        axis = list(events.labels).index("new_subgroup")
        counts = (counts * others).sum(axis=axis)
        exposure = None if exposure is None else exposure.squeeze(axis)
    if sample.kind == "count" or exposure is None:
        exposure = np.array(float(events.interval))
    direct = Grid(events.exposure_labels, ratio(counts, exposure, np.nan)).rename(origin="region")
    if direct.labels != sample.labels:
        return {}
    columns = {"direct": direct.values, "exposure": np.broadcast_to(exposure, counts.shape)}
    return {name: pl.Series(column.ravel()).fill_nan(None) for name, column in columns.items()}


def add_age_bounds(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an age's label in `age_group` and its lower bound in `age`, as results hold them."""
    if "age" not in frame.columns:
        return frame
    is_enum = isinstance(frame["age"].dtype, pl.Enum)
    ages = frame["age"] if is_enum else frame["age"].cast(pl.Enum(frame["age"].unique().sort()))
    assert isinstance(ages.dtype, pl.Enum)
    lower = pl.Series(
        [bounds[0] for bounds in map(parse_age, ages.dtype.categories) if bounds], dtype=pl.Int32
    )
    return frame.with_columns(age_group=ages, age=lower.gather(ages.to_physical()))
