"""Finds the shifts that take a scenario's medians to an expert's paths."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popproj.errors import refuse
from popproj.execution.workers import Workers
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.area_rates import AreaRates
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep, project_steps
from popproj.projection.step_cells import StepCells
from popproj.steering.scenarios.resolving import ResolvedScenario
from popproj.steering.scenarios.targets import MEASURES, AreaMeasure, Target

_MAX_TRAJECTORIES = 1000
_PILOT_TRAJECTORIES, _ROUNDS = 15, 40
# About how much a measure changes with its shift; total fertility is measured in logs.
_SLOPES = {"tfr": 1.0, "e0_female": -11.0, "e0_male": -11.0, "net_migration": 1.0}

Measures = dict[AreaMeasure, Floats]


def solve_target_paths(job: ProjectionJob, workers: Workers, chunks: list[range]) -> ProjectionJob:
    """Return the job with the shifts at which each scenario's medians follow its paths.

    Each trial is a projection, so the shifts are solved on only a few trajectories. One projection
    of many then shows how far their median misses, and a second solution corrects for that.
    """
    if not any(scenario.targets for scenario in job.steering.scenarios):
        return job
    solver = _PathSolver(job, workers, workers.share(job), len(chunks[0]))
    scenarios = [solver.solve(scenario) for scenario in job.steering.scenarios]
    return replace(job, steering=replace(job.steering, scenarios=scenarios))


@dataclass(frozen=True)
class _PathSolver:
    """Solves scenarios of one job. `solved` has those that are done, by name."""

    job: ProjectionJob
    workers: Workers
    shared: Any
    chunk_size: int
    solved: dict[str, ResolvedScenario] = field(default_factory=dict)

    def solve(self, scenario: ResolvedScenario) -> ResolvedScenario:
        if not scenario.targets:
            return scenario
        if scenario.name in self.solved:
            return self.solved[scenario.name]
        targets, count = scenario.targets, min(self.job.settings.trajectories, _MAX_TRAJECTORIES)
        # The shifts that hold outside each target's bounds.
        outside = {
            key: self.solve(scenario.replaced[key]).shifts[key]
            if key in scenario.replaced and (target.path.shares < 1).any()
            else 0 * target.path.shares
            for key, target in targets.items()
        }
        goals = {
            key: np.log(target.medians) if key.measure == "tfr" else target.medians
            for key, target in targets.items()
        }
        scenario = self._meet(replace(scenario, replaced={}), goals, outside)
        if count > _PILOT_TRAJECTORIES:
            many = self._find_medians(scenario, count)
            scenario = self._meet(
                scenario, {key: 2 * goals[key] - many[key] for key in goals}, outside
            )
        # A step that a bound cuts through was solved as a whole, and gets its share of the shift.
        shifts = {
            key: target.path.shares * scenario.shifts.get(key, 0)
            + (1 - target.path.shares) * outside[key]
            for key, target in targets.items()
        }
        self.solved[scenario.name] = replace(scenario, shifts=shifts)
        return self.solved[scenario.name]

    def _meet(
        self, scenario: ResolvedScenario, goals: Measures, outside: Measures
    ) -> ResolvedScenario:
        """Adjust the shifts until the medians of the first few trajectories are the `goals`."""
        section, count = f"[scenarios.{scenario.name}]", self.job.settings.trajectories
        people = self.job.base.strata.split(self.job.base.people).sum(axis=(2, 3)).ravel() + 1e-9
        for _ in range(_ROUNDS):
            found = self._find_medians(scenario, min(count, _PILOT_TRAJECTORIES))
            for key in (key for key in goals if not np.isfinite(found[key]).all()):
                raise refuse(section, f"{key} has no rates to scale", "Give some")
            gaps = {key: goals[key] - found[key] for key in goals}
            if not (
                unmet := [key for key in gaps if not _is_met(key.measure, gaps[key], found[key])]
            ):
                return scenario
            shifts = {
                key: _extend_shifts(
                    scenario.shifts.get(key, 0) + update, scenario.targets[key], outside[key]
                )
                for key, update in _update_shifts(scenario.targets, gaps, people).items()
            }
            scenario = replace(scenario, shifts=shifts)
        remedy = "Check the path's units, and that no control total or driver fixes the same thing"
        raise refuse(section, f"the path of {unmet[0]} cannot be reached", remedy)

    def _find_medians(self, scenario: ResolvedScenario, stop: int) -> Measures:
        size = min(self.chunk_size, -(-stop // max(self.workers.count, 1)))
        tasks = [
            (scenario, range(1, stop + 1)[start : start + size]) for start in range(0, stop, size)
        ]
        parts = list(self.workers.map_with(_project_measures, self.shared, tasks))
        return {
            key: np.median(np.hstack([part[key] for part in parts]), axis=1)
            for key in scenario.targets
        }


def _is_met(measure: str, gaps: Floats, found: Floats) -> bool:
    tolerance = (
        1e-4 * (np.abs(found).max() + 1e3)
        if measure == "net_migration"
        else 1e-4 * abs(_SLOPES[measure])
    )
    return bool(np.nanmax(np.abs(gaps)) < tolerance)


def _update_shifts(
    targets: Mapping[AreaMeasure, Target], gaps: Measures, people: Floats
) -> Measures:
    """The changes to the shifts that should close the gaps. They are NaN where those are."""
    updates: Measures = {}
    for measure in MEASURES:
        if not (chosen := [key for key in targets if key.measure == measure]):
            continue
        steps = np.array([gaps[key] for key in chosen]) / _SLOPES[measure]
        if measure != "net_migration":
            # An area's shift moves any other area by the share of that one's people in it.
            weights = np.array([targets[key].places for key in chosen])
            shares = ratio(weights * people, (weights @ people)[:, None]) @ weights.T
            for in_step in steps.T:
                is_set = np.isfinite(in_step)
                solved = np.linalg.solve(shares[np.ix_(is_set, is_set)], in_step[is_set])
                in_step[is_set] = solved / np.abs(solved).max(initial=1)
        updates |= dict(zip(chosen, steps, strict=True))
    return updates


def _extend_shifts(shifts: Floats, target: Target, outside: Floats) -> Floats:
    """Fill in the steps outside a path: the shift grows from zero before it, and holds after."""
    known, is_active = np.flatnonzero(np.isfinite(shifts)), target.path.shares > 0
    extended = np.interp(range(len(shifts)), [is_active.argmax() - 1, *known], [0, *shifts[known]])
    return np.where(is_active, extended, outside)


def _project_measures(job: ProjectionJob, task: tuple[ResolvedScenario, range]) -> Measures:
    """Project one scenario in expectation, and give each steered measure, [step, trajectory]."""
    scenario, trajectories = task
    steering = replace(job.steering, scenarios=[scenario])
    job = replace(job, settings=replace(job.settings, chance=False), steering=steering)
    areas = {key.area: target.weights for key, target in scenario.targets.items()}
    weights, places = np.array(list(areas.values())), {name: at for at, name in enumerate(areas)}
    steps = project_steps(job, trajectories, job.draw_forecasts(trajectories))
    groups = {key.subgroup for key in scenario.targets}
    rows = [{group: _measure(step, weights, group) for group in groups} for step in steps]
    return {
        key: np.array([row[key.subgroup][key.measure][:, places[key.area]] for row in rows])
        for key in scenario.targets
    }


def _measure(step: ScenarioStep, weights: Floats, group: str | None) -> dict[str, Floats]:
    """Each measure of some areas, [trajectory, area]. That of a sex which is absent is NaN."""
    account = step.account
    found = AreaRates(StepCells.of(step, group), weights).compute_indicators()
    net = account.immigration - account.emigration + account.internal_in - account.internal_out
    net = net * step.context.base.strata.select(groups=[group] if group else ())
    found["net_migration"] = np.vecdot(net.sum(axis=2)[:, None], weights) / step.context.base.step
    with np.errstate(divide="ignore"):
        found["tfr"] = np.log(found["tfr"])
    return {measure: found.get(measure, np.nan * found["tfr"]) for measure in MEASURES}
