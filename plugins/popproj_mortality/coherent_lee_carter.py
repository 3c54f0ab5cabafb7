"""The default model of mortality."""

from dataclasses import dataclass

from popproj.bayes import (
    HalfNormal,
    Model,
    Normal,
    Term,
    autoregressive,
    drift,
    independent,
    random_walk,
    smooth,
)
from popproj.plugin import Events, TableModel, standard_mortality

_KNOTS = (0, 3, 8, 13, 18, 23, 30, 40, 50, 60, 70, 80, 90, 100)

# A short series in a small country cannot fix the pace of decline, so its prior is informative.
_INDEX = drift(Normal(-0.015, 0.01)) + random_walk(HalfNormal(0.02)) + independent(HalfNormal(0.02))

# Sexes and regions share the index. Their deviations are stationary, so they never drift apart.
MODEL = Model(
    [
        Term("age", age=(smooth(HalfNormal(0.5), 20) + independent(HalfNormal(0.2))).centred()),
        Term("sex", sex=independent(0.5).centred("equal")),
        Term(
            "sex_age",
            sex=independent().centred("equal"),
            age=smooth(HalfNormal(0.3), 20).at(_KNOTS).centred(),
        ),
        Term("region", region=independent(HalfNormal(0.2))),
        Term(
            "region_sex", region=independent(), sex=independent(HalfNormal(0.05)).centred("equal")
        ),
        Term(
            "region_age", region=independent(), age=smooth(HalfNormal(0.2), 30).at(_KNOTS).centred()
        ),
        Term(
            "time",
            year=_INDEX.centred("equal"),
            loading=Term("age_pace", age=smooth(HalfNormal(0.4), 25).at(_KNOTS).centred()),
        ),
        Term(
            "sex_time",
            sex=independent().centred("equal"),
            year=autoregressive(HalfNormal(0.01), 0.95).at(12).centred("equal"),
        ),
        Term(
            "region_time",
            region=independent(),
            year=autoregressive(HalfNormal(0.02), 0.9).at(12).centred("equal"),
        ),
    ],
    sd_cell=HalfNormal(0.1),
    intercept=Normal(0, 3),
    standard=standard_mortality,
    noise_lasts=True,
    dispersed=True,
)


@dataclass(frozen=True)
class CoherentLeeCarter(TableModel):
    """Lee-Carter with one trend, and sex and region deviations that do not drift apart."""

    def model(self, events: Events) -> Model:
        return MODEL
