"""The default model of internal migration: a rate of leaving, times a choice of destination."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from popproj.bayes import (
    HalfNormal,
    Model,
    Normal,
    Posterior,
    Term,
    autoregressive,
    correlated,
    independent,
    persistence_for,
    sample,
    smooth,
)
from popproj.plugin import (
    Events,
    Forecast,
    Grid,
    History,
    InputError,
    ModelFit,
    ModelOptions,
    Problem,
    Request,
    Sampling,
    SparseGrid,
    SparseMatrices,
    with_balanced_children,
)
from popproj_internal_migration.choices import Choices
from popproj_internal_migration.margins import MigrationMargins, split_margins

# Close together where leaving school and home make migration change from one age to the next.
_KNOTS = (0, 3, 7, 11, *range(14, 21), 22, 24, *range(27, 73, 5), 80, 90)
_AGE_PROFILE = (smooth(1.0, 20) + independent(0.4)).at(_KNOTS).centred()


def _regional_terms(events: Events) -> list[Term]:
    mean_reverting = autoregressive(HalfNormal(0.05), persistence_for(events.times))
    return [
        # Not pooled, so that a region returns to its own past mean and not to the others'.
        Term("region", region=independent(2.0)),
        Term("region_sex", region=independent(), sex=independent(HalfNormal(0.1)).centred("equal")),
        Term("region_age", region=independent(HalfNormal(0.3)), age=_AGE_PROFILE),
        Term("region_time", region=independent(), year=mean_reverting),
    ]


def _leaving_model(events: Events) -> Model:
    mean_reverting = autoregressive(HalfNormal(0.04), persistence_for(events.times))
    terms = [
        Term("age", age=(smooth(HalfNormal(1), 20) + independent(HalfNormal(0.3))).centred()),
        Term("sex", sex=independent(0.5).centred("equal")),
        Term("sex_age", sex=independent(HalfNormal(0.2)).centred("equal"), age=_AGE_PROFILE),
        Term("time", year=mean_reverting + independent(HalfNormal(0.04))),
        Term(
            "age_time",
            age=smooth(length=12).at((2, 12, 17, 22, 27, 32, 42, 57, 72)).centred(),
            year=autoregressive(HalfNormal(0.03), 0.97).at(10).centred("equal"),
        ),
    ]
    return Model(
        [*_regional_terms(events), *terms],
        intercept=Normal(-4, 10),
        redistributing=("age_time",),
        noise_lasts=True,
        dispersed=True,
    )


def _attraction_model(events: Events) -> Model:
    # Effects common to all destinations cancel in the choice. These terms absorb them, so that
    # they stay out of the regional terms.
    shared = [
        Term("age", age=smooth(0.3, 20).at(_KNOTS).centred()),
        Term("time", year=independent(0.1)),
    ]
    return Model([*_regional_terms(events), *shared], noise_lasts=True, dispersed=True)


def _affinity_model(events: Events) -> Model:
    pair = Term("pair", pair=independent(HalfNormal(1)))
    return Model([pair], sd_cell=HalfNormal(0.1), block="pair", noise_lasts=True, dispersed=True)


_MODELS = {"leaving": _leaving_model, "attraction": _attraction_model, "affinity": _affinity_model}


@dataclass(frozen=True)
class LeaveAndChoose(ModelOptions):
    """Origin-destination rates as factors: leaving, attraction and the affinity of each pair.

    With only in and out totals, all affinities are equal, which is quasi-independence. Priors
    and terms are named by their part, as in `priors.leaving.sd_cell`.
    """

    takes_totals: ClassVar[bool] = True

    @property
    def follows_net(self) -> bool:
        return not self.changes_time

    def check(self, history: History, request: Request) -> None:
        self._build_parts(split_margins(history, rounds=1), request.component)

    def fit(self, history: History, component: str, sampling: Sampling) -> "LeaveAndChooseFit":
        margins = split_margins(history)
        parts = self._build_parts(margins, component)
        fits = {name: sample(*part, sampling) for name, part in parts.items()}
        if "attraction" in fits:
            fits["leaving"], fits["attraction"] = correlated(
                fits["leaving"], fits["attraction"], ["region_time"]
            )
        return LeaveAndChooseFit(fits, margins.choices)

    def _build_parts(
        self, margins: MigrationMargins, component: str
    ) -> dict[str, tuple[Model, Events]]:
        """Build the model and table of each part that the data allow, with the user's options."""
        tables = {name: table for name, table in zip(_MODELS, margins[1:], strict=True) if table}
        for name, changes in (*self.priors.items(), *self.terms.items()):
            if name not in tables or not isinstance(changes, dict):
                remedy = f"Start with one of {', '.join(tables)}, as in priors.leaving.sd_cell"
                raise InputError(
                    Problem(f"[{component}]", f"the model has no part {name!r}", remedy)
                )
        parts = {}
        for name, table in tables.items():
            options = ModelOptions(self.priors.get(name, {}), self.terms.get(name, {}))
            parts[name] = options.apply(_MODELS[name](table), table, component), table
        return parts


@dataclass(frozen=True)
class LeaveAndChooseFit:
    """The posteriors of leaving and, where they were fitted, of attraction and affinity."""

    parts: dict[str, Posterior]
    choices: Choices

    @property
    def diagnostics(self) -> pl.DataFrame:
        return pl.concat(
            part.diagnostics.with_columns(
                parameter=f"{name}." + pl.col("parameter"),
                dispersion=pl.lit(part.dispersion.factor),
            )
            for name, part in self.parts.items()
        )

    def forecast(self, request: Request) -> Forecast:
        return self._combine(
            lambda part: with_balanced_children(
                part.forecast(
                    request.trajectories, request.years, request.seed, request.year_starts
                )
            )
        )

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        return self._combine(
            lambda part: part.fitted(request.trajectories, request.seed, replicate=replicate)
        )

    def _combine(self, draw: Callable[[Posterior], Grid]) -> Forecast:
        """Draw from each part, and combine the draws as factors of origin-destination rates."""
        grids = {name: draw(part) for name, part in self.parts.items()}
        leaving = grids["leaving"]
        regions = leaving.labels["region"]
        factors: list[Grid] = []
        # The shares of an origin's destinations add to one, so its rate of leaving is kept.
        total = np.array(max(len(regions) - 1.0, 1.0))
        if "attraction" in grids:
            attraction = grids["attraction"].values
            listed = grids["affinity"].values if "affinity" in grids else np.zeros(0)
            affinity = self.choices.as_matrices(listed)
            if "affinity" in grids:
                labels = {name: leaving.labels[name] for name in ("trajectory", "year")}
                labels |= {"origin": regions, "destination": regions}
                factors.append(
                    SparseGrid(labels, affinity)
                    if isinstance(affinity, SparseMatrices)
                    else Grid(labels, affinity)
                )
            total = (affinity @ attraction.reshape(*attraction.shape[:3], -1)).reshape(
                attraction.shape
            )
            factors.append(grids["attraction"].rename(region="destination"))
        factors.append(Grid(leaving.labels, leaving.values / total).rename(region="origin"))
        return ModelFit(self.parts["leaving"]).answer(*factors)
