"""Collects the table `housing` from the steps of a projection."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep
from popproj.store.blocks import ResultBlock


@dataclass
class HousingRecord:
    """What one scenario stores of its dwellings. Without dwellings it stores nothing."""

    job: ProjectionJob
    trajectories: range
    dates: list[dict[str, Floats]] = field(default_factory=list)

    def add(self, step: ScenarioStep) -> None:
        steering, base, context = self.job.steering, self.job.base, step.context
        if not steering.housing:
            return
        if not context.index:
            self.dates.append(steering.housing.measure(context.people, 0, context))
        people = step.account.population
        if steering.special:
            people = people - steering.special.in_year(context.year + base.step, base.ages)
        self.dates.append(steering.housing.measure(people, context.index + 1, context))

    def blocks(self, scenario: str) -> Iterator[ResultBlock]:
        base = self.job.base
        if housing := self.job.steering.housing:
            labels = {
                "scenario": (scenario,),
                "year": (*base.years, base.years[-1] + base.step),
                "region": tuple(base.regions[index] for index in housing.plans.indices),
            }
            values = {
                name: np.stack([date[name] for date in self.dates], axis=1)
                for name in self.dates[0]
            }
            yield ResultBlock("housing", self.trajectories, labels, values)
