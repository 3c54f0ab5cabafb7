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
from popproj.steering.scenarios import ResolvedScenario

MOST_TRAJECTORIES = 1000
_FEW, _ROUNDS = 15, 40
# About how much a measure changes with its shift; total fertility is measured in logs.
_SLOPES = {"tfr": 1.0, "e0_female": -11.0, "e0_male": -11.0, "net_migration": 1.0}

Measures = dict[str, Floats]


def solve_target_paths(job: ProjectionJob, workers: Workers, chunks: list[range]) -> ProjectionJob:
    """A few trajectories are solved. Their median's distance from that of many is then measured,
    and they are solved again with it allowed for."""
    if not any(scenario.targets for scenario in job.steering.scenarios):
        return job
    shared = workers.share(job)
    count = min(job.settings.trajectories, MOST_TRAJECTORIES)

    def medians(scenario: ResolvedScenario, stop: int) -> Measures:
        size = min(len(chunks[0]), -(-stop // max(workers.count, 1)))
        tasks = [
            (scenario, range(1, stop + 1)[start : start + size]) for start in range(0, stop, size)
        ]
        parts = list(workers.map_with(_measure, shared, tasks))
        return {
            own: np.median(np.hstack([part[own] for part in parts]), axis=1)
            for own in scenario.targets
        }

    def solved(scenario: ResolvedScenario, goals: Measures) -> ResolvedScenario:
        for _ in range(_ROUNDS):
            found = medians(scenario, min(count, _FEW))
            gaps = {own: goals[own] - found[own] for own in goals}
            if all(_is_met(own, gaps[own], found[own]) for own in gaps):
                return scenario
            shifts = {
                own: scenario.shifts.get(own, 0) + _change(own, gaps[own], found[own], scenario)
                for own in gaps
            }
            scenario = replace(
                scenario, shifts={own: _extended(shift) for own, shift in shifts.items()}
            )
        unmet = next(own for own in gaps if not _is_met(own, gaps[own], found[own]))
        remedy = "Check the path's units, and that no control total or driver fixes the same thing"
        raise refuse(
            f"[scenarios.{scenario.name}]", f"the path of {unmet} cannot be reached", remedy
        )

    scenarios = []
    for scenario in job.steering.scenarios:
        goals = {
            own: np.log(path) if own == "tfr" else path for own, path in scenario.targets.items()
        }
        scenario = solved(scenario, goals) if goals else scenario
        if goals and count > _FEW:
            many = medians(scenario, count)
            scenario = solved(scenario, {own: 2 * goals[own] - many[own] for own in goals})
        scenarios.append(scenario)
    return replace(job, steering=replace(job.steering, scenarios=scenarios))


def _is_met(measure: str, gaps: Floats, found: Floats) -> bool:
    tolerance = (
        1e-4 * (np.abs(found).max() + 1e3)
        if measure == "net_migration"
        else 1e-4 * abs(_SLOPES[measure])
    )
    return bool(np.isfinite(found).all() and np.nanmax(np.abs(gaps)) < tolerance)


def _change(measure: str, gaps: Floats, found: Floats, scenario: ResolvedScenario) -> Floats:
    if not np.isfinite(found).all():
        raise refuse(
            f"[scenarios.{scenario.name}]", f"{measure} has no rates to scale", "Give some"
        )
    steps = gaps / _SLOPES[measure]
    return np.asarray(steps if measure == "net_migration" else np.clip(steps, -1, 1))


def _extended(shifts: Floats) -> Floats:
    """Before a path the shift grows steadily from nothing, and after it the last one holds."""
    known = np.flatnonzero(np.isfinite(shifts))
    return np.asarray(np.interp(range(len(shifts)), [-1, *known], [0, *shifts[known]]))


def _measure(job: ProjectionJob, task: tuple[ResolvedScenario, range]) -> Measures:
    """[step, trajectory], in expectation."""
    scenario, trajectories = task
    settings, steering = (
        replace(job.settings, chance=False),
        replace(job.steering, scenarios=[scenario]),
    )
    job = replace(job, settings=settings, steering=steering)
    rows: list[dict[str, Any]] = []
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        row = {name: own[:, -1] for name, own in step_indicators(step, job.base).items()}
        net = (step.account.immigration - step.account.emigration).sum(axis=(1, 2)) / job.base.step
        with np.errstate(divide="ignore"):
            rows.append(row | {"tfr": np.log(row["tfr"]), "net_migration": net})
    return {
        own: np.array([row.get(own, np.nan * row["tfr"]) for row in rows])
        for own in scenario.targets
    }
