"""The default model of fertility."""

from dataclasses import dataclass

import numpy as np

from popproj.bayes import (
    HalfNormal,
    Model,
    Normal,
    Term,
    Uniform,
    autoregressive,
    damped_trend,
    independent,
    random_walk,
    smooth,
)
from popproj.plugin import Events, TableModel, standard_fertility

_REGION_KNOTS = (15, 18, 21, 24, 28, 32, 36, 41, 47)
_SHIFT_KNOTS = (17, 22, 27, 32, 37, 42, 47)

# A rise or fall tends to go on for some years. A short series cannot tell that from a random walk,
# so the walk is kept small. Nor can it show how far fertility moves in thirty years, so the trend's
# size is bounded by those of long national series.
_TREND = (
    damped_trend(Uniform(0.01, 0.025), 0.65)
    + random_walk(HalfNormal(0.003))
    + independent(HalfNormal(0.01))
)

# The interactions are centred on births, so `time` is the trend of total fertility.
MODEL = Model(
    [
        Term("age", age=(smooth(HalfNormal(1), 10) + independent(0.05)).centred()),
        Term("region", region=independent(HalfNormal(0.3))),
        Term(
            "region_age",
            region=independent(),
            age=smooth(HalfNormal(0.3), 10).at(_REGION_KNOTS).centred(),
        ),
        Term("time", year=_TREND.centred("equal")),
        Term(
            "region_time",
            region=independent(),
            year=autoregressive(HalfNormal(0.02), 0.95).at(14).centred("equal"),
        ),
        Term(
            "age_time",
            age=smooth(length=10).at(_SHIFT_KNOTS).centred(),
            year=(random_walk(HalfNormal(0.03)) + damped_trend(HalfNormal(0.02), 0.85))
            .at(14)
            .centred("equal"),
        ),
    ],
    sd_cell=HalfNormal(0.1),
    intercept=Normal(np.log(2), 5),
    standard=standard_fertility,
    redistributing=("age_time",),
    noise_lasts=True,
    dispersed=True,
)


@dataclass(frozen=True)
class ShiftingSchedule(TableModel):
    """An age schedule that shifts over time, with regional levels and shapes."""

    def model(self, events: Events) -> Model:
        return MODEL
