"""Lays out the flows of a chunk of trajectories, so that their size follows the listed pairs."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import MOST_DENSE_REGIONS
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sparse_matrices import PairList, SparseMatrices, list_all_pairs
from popproj.projection.loop import ScenarioStep
from popproj.store.blocks import ResultBlock
from popproj.store.sparse_flows import FLOW_FACTORS, OTHER_FLOWS
from popproj.tables.grid import key_frame


class FlowRecord:
    """Collects one scenario's flows.

    Among very many regions, only the pairs that the forecast lists have a row in every step. The
    others have rows where people move, or else two factors for each region if they are expected.
    """

    def __init__(self, base: BasePopulation, trajectories: range) -> None:
        self._base, self._trajectories = base, trajectories
        self._pairs: PairList | None = None
        self._listed: list[Floats] = []
        self.frames: list[tuple[str, pl.DataFrame]] = []

    def add(self, step: ScenarioStep) -> None:
        flows, forecast = step.account.flows, step.scheduled.early.moves.pair
        regions = len(self._base.regions)
        is_sparse = isinstance(forecast, SparseMatrices) and regions > MOST_DENSE_REGIONS
        pairs = self._pairs = forecast.pairs if is_sparse else list_all_pairs(regions)  # type: ignore[union-attr]
        keys = {"trajectory": tuple(self._trajectories), "scenario": (step.scenario,)}
        keys |= {"year": (step.context.year,)}
        keys |= {"subgroup": self._base.groups} if self._base.groups else {}
        if isinstance(flows, SparseMatrices):
            listed = flows.listed + flows.left[:, pairs.rows] * flows.right[:, pairs.columns]
            factors = key_frame({**keys, "region": self._base.regions})
            factors = factors.with_columns(sent=flows.left.ravel(), received=flows.right.ravel())
            self.frames.append((FLOW_FACTORS, factors))
        else:
            cells, places = flows.reshape(-1, regions**2), pairs.rows * regions + pairs.columns
            listed = cells.take(places, axis=1)
            if is_sparse:
                self.frames.append((OTHER_FLOWS, self._list_others(key_frame(keys), cells, places)))
        self._listed.append(listed.reshape(len(self._trajectories), -1))

    def _list_others(self, keys: pl.DataFrame, cells: Floats, listed: Integers) -> pl.DataFrame:
        """The rows of the flows, [key, origin and destination], that are not `listed` or zero."""
        is_other = cells != 0
        is_other[:, listed] = False
        key, place = np.divmod(np.flatnonzero(is_other), cells.shape[1])
        names = key_frame({"region": self._base.regions})["region"]
        origin, destination = (names.gather(end) for end in np.divmod(place, len(names)))
        return keys[key].with_columns(
            origin=origin, destination=destination, count=cells[key, place]
        )

    def blocks(self, scenario: str) -> Iterator[ResultBlock]:
        base = self._base
        if self._pairs and len(self._pairs.rows):
            labels = {"scenario": (scenario,), **({"subgroup": base.groups} if base.groups else {})}
            labels |= dict.fromkeys(("origin", "destination"), base.regions)
            counts = {"count": np.stack(self._listed).transpose(1, 2, 0)}
            yield ResultBlock(
                "flows", self._trajectories, {**labels, "year": base.years}, counts, self._pairs
            )
