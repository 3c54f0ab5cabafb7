"""propop's `population` and `parameters`. It is deterministic, so it gets the mean trajectory."""

from pathlib import Path

import numpy as np
import polars as pl

from popproj.engine.linear import weigh_migrants
from popproj.errors import ValidationLog, refuse
from popproj.exporting.chunk_mapping import MapChunks
from popproj.exporting.cohort_events import sum_cohort_events
from popproj.exporting.mothers_ages import fold_ages, warn_of_folded_ages
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.job import ProjectionJob
from popproj.steering.drivers import find_calendar_year
from popproj.steering.sex_ratio import find_sex_shares
from popproj.tables.grid import key_frame
from popproj.tables.propop_schemas import NATIONALITIES
from popproj.tables.saving import save_csv

FILES = ("population.csv", "parameters.csv", "run.R")
# propop() has arguments for these, but always uses its defaults.
_MOTHERS, _SEX_SHARES = range(16, 51), np.array([100, 105]) / 205
_CALL = """\
read <- function(file) read.csv(
  path(file), colClasses = c(spatial_unit = "character", sex = "character"),
  na.strings = character(), encoding = "UTF-8"
)
# propop's population of {present} is popproj's of {base_date}.
propop::propop(
  parameters = read("parameters.csv"), population = read("population.csv"),
  year_first = {first}, year_last = {last}, binational = {binational}
)
"""


def write(job: ProjectionJob, map_chunks: MapChunks, folder: Path, log: ValidationLog) -> str:
    """Write the input files into `folder`, and return the R code that projects them."""
    means: dict[str, Floats] = {}
    base, count = job.base, job.settings.trajectories
    for sums in map_chunks(sum_cohort_events, count):
        means = {name: means.get(name, 0) + total / count for name, total in sums.items()}
    _warn_of_sex_ratio(find_sex_shares(job.settings, base)[:, :2], log)
    means = _as_nationalities(means, job, log)
    is_binational = means["start"].shape[2] == len(NATIONALITIES)
    warn_of_folded_ages(means["births"], _MOTHERS, 1, "propop", log)
    years = tuple(find_calendar_year(year, job.history.stock_date) for year in base.years)
    cells = {
        "spatial_unit": base.regions,
        **({"nat": NATIONALITIES} if is_binational else {}),
        "sex": tuple(sex[0] for sex in base.sexes),
        "age": base.ages.lower,
    }
    parameters = key_frame({"year": years, **cells}).insert_column(
        2, pl.lit("reference").alias("scen")
    )
    columns = {"birthrate": _compute_birth_rates(means, job), **_compute_cohort_parameters(means)}
    tables = (
        key_frame({"year": (years[0] - 1,), **cells}).with_columns(n=means["start"][0].ravel()),
        parameters.with_columns(**{name: values.ravel() for name, values in columns.items()}),
    )
    for name, frame in zip(FILES, tables, strict=False):
        save_csv(frame, folder / name, quote_style="non_numeric")
    base_date = f"{base.years[0]}-{job.settings.stock_date}"
    return _CALL.format(
        present=years[0] - 1,
        base_date=base_date,
        first=years[0],
        last=years[-1],
        binational=str(is_binational).upper(),
    )


def _as_nationalities(
    means: dict[str, Floats], job: ProjectionJob, log: ValidationLog
) -> dict[str, Floats]:
    """Make the arrays [step, region, nationality, sex, age].

    Two groups become propop's nationalities, ch and int. Any other number are added up to one.
    """
    groups = job.base.groups
    means = {name: job.base.strata.split(cells) for name, cells in means.items()}
    if len(groups) != len(NATIONALITIES):
        if groups:
            log.warn("propop", f"it has one or two groups, so it gets the sum of our {len(groups)}")
        return {name: cells.sum(axis=2, keepdims=True) for name, cells in means.items()}
    leaving, people = (
        cells.sum(axis=(0, 1, 3, 4))
        for cells in (means["subgroup_out"] + means["births_to_others"], means["start"])
    )
    # Citizens are the group that is named so, or else the one that is joined, or the larger.
    order = sorted(
        range(2), key=lambda at: (groups[at] != NATIONALITIES[0], leaving[at], -people[at])
    )
    if (names := tuple(groups[at] for at in order)) != NATIONALITIES:
        log.warn("propop", f"its nationality ch is our group {names[0]!r}, and int is {names[1]!r}")
    if leaving[order[0]] > 1e-6 * people.sum():
        message = (
            f"nobody can leave its group ch, so people and children who leave {names[0]!r} are in "
            "imm_nat_n. Its population is ours, but its components are not"
        )
        log.warn("propop", message)
    return {name: cells[:, :, order] for name, cells in means.items()}


def _compute_birth_rates(means: dict[str, Floats], job: ProjectionJob) -> Floats:
    """Births over the mean of a cohort's opening and closing women."""
    births = fold_ages(means["births"], _MOTHERS)
    women = (means["opening"] + means["closing"]) / 2
    if len(lost := np.argwhere((births > 0) & (women == 0))):
        step, region, *_, age = lost[0]
        fault = (
            f"it takes mothers aged {_MOTHERS[0]} to {_MOTHERS[-1]} only, and in "
            f"{job.base.years[step]} region {job.base.regions[region]!r} has no women aged "
            f"{age} to take the births outside those ages"
        )
        raise refuse("propop", fault, "Merge the region with another, or export to bayesPop")
    return ratio(births, women)


def _compute_cohort_parameters(means: dict[str, Floats]) -> dict[str, Floats]:
    """The parameters with which propop takes each cohort from our opening to our closing count."""
    opening, net = means["opening"].copy(), means["net_internal"]
    children, naturalised, acquired, shares = means["births"].sum(axis=(3, 4)), 0 * net, 0 * net, {}
    if is_binational := opening.shape[2] == len(NATIONALITIES):
        citizens = fold_ages(means["births_to_others"][:, :, 1:], _MOTHERS)
        foreign_born = ratio(citizens, fold_ages(means["births"][:, :, 1:], _MOTHERS))
        shares["int_mothers"] = np.broadcast_to(foreign_born[:, :, :, :1], net.shape)
        children += citizens.sum(axis=(3, 4)) * [1, -1]
    opening[..., 0] = children[..., None] * _SEX_SHARES
    if is_binational:
        changes = means["subgroup_out"]
        naturalised[:, :, 1] = np.minimum(changes, opening)[:, :, 1]
        shares["acq"], acquired = ratio(naturalised, opening), naturalised[:, :, ::-1] - naturalised
        net = net + changes[:, :, ::-1] - changes - acquired
    # propop has its own sex ratio and rule for children's groups. Net moves at age 0 undo those.
    net = net + (means["opening"] - opening)
    # Emigrants are a share of the opening count. Any beyond that are newcomers who left again.
    emigrants = np.minimum(means["emigration"], opening - naturalised)
    immigrants = means["immigration"] - (means["emigration"] - emigrants)
    at_risk = weigh_migrants(opening.shape[-1])
    return {
        "mor": ratio(
            means["deaths"], opening + at_risk * (immigrants + net + acquired - emigrants)
        ),
        "emi_int": ratio(emigrants, opening),
        "emi_nat": 0 * opening,
        "imm_int_n": immigrants,
        # Without two nationalities propop drops mig_sub, so moves between regions go here.
        "imm_nat_n": net,
        "mig_sub": 0 * opening,
        **shares,
    }


def _warn_of_sex_ratio(shares: Floats, log: ValidationLog) -> None:
    if not np.allclose(shares, _SEX_SHARES, rtol=0, atol=1e-4):
        message = (
            f"it always has 48.78% girls among births, and we have {shares[:, 0].mean():.2%}. The "
            "difference is in imm_nat_n at age 0, so its population is ours, but its births by sex "
            "are not. To have both agree, set sex_ratio_at_birth = 1.05"
        )
        log.warn("propop", message)
