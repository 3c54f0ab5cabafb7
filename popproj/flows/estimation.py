"""True flows, given reported ones and their margins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import convergence_warning
from popproj.bayes.samplers.nuts import sample_density
from popproj.demography.annual_flows import DRIFT
from popproj.demography.proportional import additive_fit
from popproj.errors import ValidationLog, refuse
from popproj.flows.independence import balanced
from popproj.flows.layout import Layout, Pairs, read_flows, read_margins, reconciled
from popproj.flows.posterior import FlowData, FlowPosterior, ReportedFlows, Scale
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Sampling
from popproj.tables.result_schemas import QUANTILES

_REPORTING_ERROR, _INTERACTION = Scale(0.1, 0.5), Scale(0.5, 1.0)


@dataclass(frozen=True)
class Report:
    """A table of origin, destination and count. Blank and absent cells are unknown.

    `error` is the sd of its logs around the true ones. A table that is `years_earlier` tells only
    which pairs attract; it has counting error too, and by default drifts at the usual pace.
    """

    flows: Any
    error: float | Scale | None = None
    years_earlier: float = 0.0

    @property
    def scale(self) -> Scale:
        if self.error is not None:
            return _as_scale(self.error)
        if self.years_earlier > 0:
            return Scale(DRIFT * self.years_earlier**0.5, 0.25)
        return _REPORTING_ERROR


@dataclass(frozen=True)
class Estimate:
    """`cells` has each flow's mean, sd and quantiles. `draws` has trajectory and count."""

    cells: pl.DataFrame
    draws: pl.DataFrame
    diagnostics: pl.DataFrame
    warnings: list[str]


def estimate(
    reports: Sequence[Any],
    margins: Any = None,
    *,
    margin_error: float = 0.0,
    interaction: float | Scale = _INTERACTION,
    covariates: Any = None,
    diagonal: bool = False,
    zeros: Pairs = (),
    sampling: Sampling | None = None,
) -> Estimate:
    """McDonald's model: log flows are normal around quasi-independence, with the sd `interaction`.

    `reports` holds tables, or a `Report` for each. `margins` (region, internal_out, internal_in)
    default to the first report's own. They are exact, or their logs have the sd `margin_error`;
    a blank is unknown. `covariates` has origin, destination and numbers such as contiguity. Any
    further columns are strata, which share a part of each pair's interaction.
    """
    if not isinstance(reports, list | tuple):
        reports = [reports]
    if margins is None and not reports:
        raise refuse("the options", "there are neither reports nor margins", "Give either or both")
    if not 0 <= margin_error < np.inf:
        raise refuse("the options", f"margin_error is {margin_error}", "Give 0 or more")
    log = ValidationLog()
    reports = [own if isinstance(own, Report) else Report(own) for own in reports]
    tables = [read_flows(own.flows, log) for own in reports]
    owner = tables[0] if margins is None else read_margins(margins, log)
    layout = Layout.of(owner, diagonal, zeros)
    counts = [layout.flows(table, log, absent=np.nan) for table in tables]
    if margins is None:
        first = np.where(layout.is_possible, counts[0], 0)
        totals = np.hstack([first.sum(axis=2), first.sum(axis=1)])
    else:
        totals = layout.margins(owner, log)
    # Margins with error need not agree: the model weighs them.
    exact = reconciled(totals, layout, log if not margin_error else ValidationLog())
    out, into = np.split(totals != 0, 2, axis=1)
    is_live = layout.is_possible * out[:, :, None] * into[:, None]
    evidence = [
        _evidence(own, report, is_live, table.source, log)
        for own, report, table in zip(counts, reports, tables, strict=True)
    ]
    scales = {f"sd_report_{index + 1}": own.scale for index, own in enumerate(reports)}
    scales |= dict.fromkeys(["sd_cell", "sd_pair"][: 1 + (len(totals) > 1)], _as_scale(interaction))
    pattern = is_live * np.exp(evidence[0].pattern if evidence else 0)
    problem = FlowData(
        is_live,
        balanced(pattern, _completed(exact, counts, is_live, layout), layout),
        totals,
        np.where(np.isnan(totals), np.inf, margin_error),
        evidence,
        {} if covariates is None else layout.covariates(covariates, log),
        scales,
    )
    return _sampled(FlowPosterior(problem), layout, sampling or Sampling(), log)


def _as_scale(scale: float | Scale) -> Scale:
    try:
        return scale if isinstance(scale, Scale) else Scale(scale)
    except ValueError:
        raise refuse(
            "the options", f"an sd of {scale} is not valid", "Give a positive one"
        ) from None


def _evidence(
    counts: Floats, report: Report, is_live: Floats, source: str, log: ValidationLog
) -> ReportedFlows:
    is_seen = np.isfinite(counts) & (is_live > 0)
    if zeros := int((is_seen & (counts == 0)).sum()):
        log.warn(source, f"{zeros:,} zeros have no logarithm, and stand for about half a move")
    filled = np.where(is_seen & (counts > 0), counts, 0.5)
    extra = np.where((counts == 0) | (report.years_earlier > 0), 1 / filled, 0)
    logs = np.log(filled)
    fits = [additive_fit(own, seen.astype(float)) for own, seen in zip(logs, is_seen, strict=True)]
    pattern = (logs - np.array(fits)) * is_seen
    return ReportedFlows(logs, np.where(is_seen, extra, np.inf), pattern, report.years_earlier > 0)


def _completed(totals: Floats, counts: list[Floats], is_live: Floats, layout: Layout) -> Floats:
    """First guesses for unknown margins, such that departures and arrivals agree."""
    if not np.isnan(totals).any():
        return totals
    flows = np.nan_to_num(counts[0], nan=np.nanmedian(counts[0])) + 0.5 if counts else None
    if flows is None:
        raise refuse(layout.source, "a total is blank and no table is reported", "Give one of them")
    guesses = np.hstack([(flows * is_live).sum(axis=2), (flows * is_live).sum(axis=1)])
    sides, guesses = (own.reshape(len(totals), 2, -1) for own in (totals, guesses))
    known, guessed = np.nansum(sides, axis=2), np.where(np.isnan(sides), guesses, 0).sum(axis=2)
    sums = np.where(guessed == 0, known, 0).max(axis=1, keepdims=True)
    sums = np.where(sums > 0, sums, (known + guessed).max(axis=1, keepdims=True))
    if ((sums <= known) & (guessed > 0)).any():
        raise refuse(
            layout.source, "the known totals leave nothing for the blank ones", "Mend them"
        )
    shares = (sums - known) / np.maximum(guessed, 1e-9)
    return np.where(np.isnan(sides), guesses * shares[..., None], sides).reshape(totals.shape)


def _sampled(
    posterior: FlowPosterior, layout: Layout, sampling: Sampling, log: ValidationLog
) -> Estimate:
    samples = sample_density(
        posterior.log_density, posterior.start(), sampling, reported=posterior.reported
    )
    flows = samples.values["flow"]
    warnings = [*log.warnings, *convergence_warning("the table", samples.diagnostics)]
    if samples.divergences > 0.01 * len(flows):
        warnings.append(f"{samples.divergences} of {len(flows)} draws diverged: tails may be cut.")
    quantiles = dict(
        zip(QUANTILES, np.quantile(flows, list(QUANTILES.values()), axis=0), strict=True)
    )
    cells = layout.frame(mean=flows.mean(axis=0), sd=flows.std(axis=0), **quantiles)
    numbers = pl.DataFrame({"trajectory": np.arange(1, len(flows) + 1, dtype=np.int32)})
    draws = numbers.join(layout.frame(), how="cross", maintain_order="left_right")
    draws = draws.with_columns(count=flows[..., layout.is_possible > 0].ravel())
    return Estimate(cells, draws, samples.diagnostics, warnings)
