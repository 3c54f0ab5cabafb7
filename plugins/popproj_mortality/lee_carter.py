"""Lee and Carter's model, log rate = a[age] + b[age] k[year], for deaths or births."""

from dataclasses import dataclass

from popproj.bayes import HalfNormal, IndexKind, Model, Term, independent, time_index
from popproj.plugin import Events, TableModel


@dataclass(frozen=True)
class LeeCarter(TableModel):
    """Lee and Carter (1992): one time index, to which each age responds at its own pace.

    Sexes and regions have their own age patterns and share the rest. The index has a drift for
    mortality and is an AR(1) for fertility, unless `time_index` says otherwise.
    """

    time_index: IndexKind | None = None

    def model(self, events: Events) -> Model:
        kind = self.time_index or ("ar1" if events.name == "births" else "drift")
        # For n ages, b = (1 + age_pace) / n adds up to one, and k = n * time to zero.
        pace = Term("age_pace", age=independent(HalfNormal(2)).centred("equal"))
        return Model(
            [
                Term("age", age=independent(5.0).centred("equal")),
                Term("sex", sex=independent(1.0).centred("equal")),
                Term(
                    "sex_age",
                    sex=independent().centred("equal"),
                    age=independent(HalfNormal(0.5)).centred("equal"),
                ),
                Term("region", region=independent(HalfNormal(0.5))),
                Term(
                    "region_age",
                    region=independent(HalfNormal(0.5)),
                    age=independent().centred("equal"),
                ),
                Term("time", year=time_index(kind, HalfNormal(0.1)), loading=pace),
            ]
        )
