"""Finds the shifts that take a scenario's medians to an expert's paths."""

from dataclasses import replace
from typing import Any

import numpy as np

from popproj.errors import refuse
from popproj.execution.workers import Workers
from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import project_steps
from popproj.projection.step_indicators import step_indicators
from popproj.steering.scenarios import ResolvedScenario, Target

MAX_TRAJECTORIES = 1000
_PILOT_TRAJECTORIES, _ROUNDS = 15, 40
# About how much a measure changes with its shift; total fertility is measured in logs.
_SLOPES = {"tfr": 1.0, "e0_female": -11.0, "e0_male": -11.0, "net_migration": 1.0}

Measures = dict[str, Floats]


def solve_target_paths(job: ProjectionJob, workers: Workers, chunks: list[range]) -> ProjectionJob:
    """Return the job with the shifts at which each scenario's medians follow its paths.

    Each trial is a projection, so the shifts are first solved on a few trajectories. The median of
    many then shows how far off those few are, and they are solved again with that allowed for.
    """
    if not any(scenario.targets for scenario in job.steering.scenarios):
        return job
    shared = workers.share(job)
    scenarios: list[ResolvedScenario] = []
    count = min(job.settings.trajectories, MAX_TRAJECTORIES)

    def medians(scenario: ResolvedScenario, stop: int) -> Measures:
        size = min(len(chunks[0]), -(-stop // max(workers.count, 1)))
        tasks = [
            (scenario, range(1, stop + 1)[start : start + size]) for start in range(0, stop, size)
        ]
        parts = list(workers.map_with(_project_measures, shared, tasks))
        return {
            measure: np.median(np.hstack([part[measure] for part in parts]), axis=1)
            for measure in scenario.targets
        }

    def outside(scenario: ResolvedScenario, measure: str) -> Floats | float:
        """The shifts that hold outside a target's bounds."""
        return scenarios[0].shifts[measure] if scenario.targets[measure].replaces_baseline else 0.0

    def solve(scenario: ResolvedScenario, goals: Measures) -> ResolvedScenario:
        for _ in range(_ROUNDS):
            found = medians(scenario, min(count, _PILOT_TRAJECTORIES))
            gaps = {measure: goals[measure] - found[measure] for measure in goals}
            if all(_is_met(measure, gaps[measure], found[measure]) for measure in gaps):
                return scenario
            shifts = {
                measure: scenario.shifts.get(measure, 0)
                + _shift_update(measure, gaps[measure], found[measure], scenario)
                for measure in gaps
            }
            scenario = replace(
                scenario,
                shifts={
                    measure: _extend_shifts(
                        shift, scenario.targets[measure], outside(scenario, measure)
                    )
                    for measure, shift in shifts.items()
                },
            )
        unmet = next(
            measure for measure in gaps if not _is_met(measure, gaps[measure], found[measure])
        )
        remedy = "Check the path's units, and that no control total or driver fixes the same thing"
        raise refuse(
            f"[scenarios.{scenario.name}]", f"the path of {unmet} cannot be reached", remedy
        )

    for scenario in job.steering.scenarios:
        goals = {
            measure: np.log(target.medians) if measure == "tfr" else target.medians
            for measure, target in scenario.targets.items()
        }
        scenario = solve(scenario, goals) if goals else scenario
        if goals and count > _PILOT_TRAJECTORIES:
            many = medians(scenario, count)
            scenario = solve(
                scenario, {measure: 2 * goals[measure] - many[measure] for measure in goals}
            )
        # A step that a bound cuts through was solved as a whole, and gets its share of the shift.
        shifts = {
            measure: target.path.shares * scenario.shifts.get(measure, 0)
            + (1 - target.path.shares) * outside(scenario, measure)
            for measure, target in scenario.targets.items()
        }
        scenarios.append(replace(scenario, shifts=shifts))
    return replace(job, steering=replace(job.steering, scenarios=scenarios))


def _is_met(measure: str, gaps: Floats, found: Floats) -> bool:
    tolerance = (
        1e-4 * (np.abs(found).max() + 1e3)
        if measure == "net_migration"
        else 1e-4 * abs(_SLOPES[measure])
    )
    return bool(np.isfinite(found).all() and np.nanmax(np.abs(gaps)) < tolerance)


def _shift_update(measure: str, gaps: Floats, found: Floats, scenario: ResolvedScenario) -> Floats:
    if not np.isfinite(found).all():
        raise refuse(
            f"[scenarios.{scenario.name}]", f"{measure} has no rates to scale", "Give some"
        )
    steps = gaps / _SLOPES[measure]
    return np.asarray(steps if measure == "net_migration" else np.clip(steps, -1, 1))


def _extend_shifts(shifts: Floats, target: Target, outside: Floats | float) -> Floats:
    """Fill in the steps outside a path: the shift grows from zero before it, and holds after."""
    known, is_active = np.flatnonzero(np.isfinite(shifts)), target.path.shares > 0
    extended = np.interp(range(len(shifts)), [is_active.argmax() - 1, *known], [0, *shifts[known]])
    return np.where(is_active, extended, outside)


def _project_measures(job: ProjectionJob, task: tuple[ResolvedScenario, range]) -> Measures:
    """Project one scenario in expectation, and give each steered measure, [step, trajectory]."""
    scenario, trajectories = task
    settings, steering = (
        replace(job.settings, chance=False),
        replace(job.steering, scenarios=[scenario]),
    )
    job = replace(job, settings=settings, steering=steering)
    rows: list[dict[str, Any]] = []
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        row = {name: values[:, -1] for name, values in step_indicators(step, job.base).items()}
        net = (step.account.immigration - step.account.emigration).sum(axis=(1, 2)) / job.base.step
        with np.errstate(divide="ignore"):
            rows.append(row | {"tfr": np.log(row["tfr"]), "net_migration": net})
    return {
        measure: np.array([row.get(measure, np.nan * row["tfr"]) for row in rows])
        for measure in scenario.targets
    }
