"""Bryant and Nissen's model of arrivals and departures, equations 1 to 6."""

from dataclasses import dataclass

from popproj.bayes import HalfNormal, Model, Term, independent, random_walk
from popproj.plugin import Events, TableModel

_SCALE = HalfNormal(1)
_WALK_WITH_NOISE = independent(_SCALE) + random_walk(_SCALE)

MODEL = Model(
    [
        Term("sex", sex=independent(5.0).centred("equal")),
        Term("age", age=independent(_SCALE)),
        Term("age_sex", age=independent(_SCALE), sex=independent()),
        Term("region", region=independent(_SCALE)),
        Term("age_region", age=independent(_SCALE), region=independent()),
        Term("time", year=_WALK_WITH_NOISE),
        Term("region_time", region=independent(), year=_WALK_WITH_NOISE),
    ],
    sd_cell=_SCALE,
)


@dataclass(frozen=True)
class BryantNissen(TableModel):
    """Bryant and Nissen: departure or admission rates that follow random walks with noise."""

    def model(self, events: Events) -> Model:
        return MODEL
