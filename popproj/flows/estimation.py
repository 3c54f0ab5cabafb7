"""Estimates true flows from reported tables and their margins."""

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
from popproj.flows.independence import balance_flows
from popproj.flows.layout import Layout, Pairs, read_flows, read_margins, reconcile_margins
from popproj.flows.margin_algebra import sum_margins
from popproj.flows.posterior import FlowData, FlowPosterior, ReportedFlows, Scale
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Sampling
from popproj.tables.result_schemas import QUANTILES

_REPORTING_ERROR, _INTERACTION = Scale(0.1, 0.5), Scale(0.5, 1.0)


@dataclass(frozen=True)
class Report:
    """A reported table of flows and how accurate it is, for `estimate`.

    Parameters
    ----------
    flows
        A frame or a file with `origin`, `destination` and `count`. Blank and absent cells are
        unknown. Any further columns are strata.
    error
        The standard deviation of the reported log flows around the true ones. A number fixes it,
        and a `Scale` is its prior. By default it is estimated, with the prior `Scale(0.1, 0.5)`.
    years_earlier
        How many years older than the margins the table is. An older table tells only which pairs
        of regions attract each other, and not their totals. It also has Poisson error, and the
        default median of its `error` is 0.04 times the square root of these years.

    Examples
    --------
    >>> import polars as pl
    >>> from popproj import flows
    >>> moves = pl.DataFrame(
    ...     {"origin": [*"AABBCC"], "destination": [*"BCACAB"], "count": [18, 5, 11, 9, 2, 6]}
    ... )
    >>> flows.Report(moves, error=0.3).scale
    Scale(median=0.3, doubt=0.0)
    >>> flows.Report(moves, years_earlier=4).scale
    Scale(median=0.08, doubt=0.25)
    """

    flows: Any
    error: float | Scale | None = None
    years_earlier: float = 0.0

    @property
    def scale(self) -> Scale:
        """The prior of the table's error: `error` if it is given, and otherwise a default."""
        if self.error is not None:
            return _as_scale(self.error)
        if self.years_earlier > 0:
            return Scale(DRIFT * self.years_earlier**0.5, 0.25)
        return _REPORTING_ERROR


@dataclass(frozen=True)
class Estimate:
    """The posterior of the true flows, as `estimate` returns it.

    Attributes
    ----------
    cells
        A frame with one row for each possible flow. It has any strata, `origin`, `destination`,
        `mean`, `sd`, and the quantiles `q025`, `q10`, `q25`, `median`, `q75`, `q90` and `q975`.
    draws
        A frame of `trajectory`, any strata, `origin`, `destination` and `count`. Each trajectory is
        one posterior draw of the whole table.
    diagnostics
        A frame of estimates and convergence, for the flows, any unknown standard deviations and
        the effects of any covariates. It also counts the divergent transitions.
    warnings
        Messages about the input, and about chains that have not converged.

    Examples
    --------
    Every draw keeps the margins, so 23 people leave A in each:

    >>> import polars as pl
    >>> from popproj import flows
    >>> from popproj.plugin import Sampling
    >>> margins = pl.DataFrame(
    ...     {"region": [*"ABC"], "internal_out": [23, 18, 15], "internal_in": [14, 23, 19]}
    ... )
    >>> quick = Sampling(chains=2, max_draws=50)
    >>> draws = flows.estimate([], margins, interaction=0.5, sampling=quick).draws
    >>> leaving = draws.filter(origin="A").group_by("trajectory").agg(pl.col("count").sum())
    >>> leaving["count"].round(3).unique().to_list()
    [23.0]
    """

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
    """Estimate the true flows from reported tables and margins, by McDonald's Bayesian model.

    For origin o and destination d::

        log reported[o, d] ~ Normal(log true[o, d], error²)
        log true[o, d] ~ Normal(push[o] + pull[d] + covariates[o, d] · effects, interaction²)

    Any further columns of the reports and margins, such as sex, are strata. The strata share a
    part of each pair's interaction.

    Parameters
    ----------
    reports
        A list of reported tables. Each is a `Report`, or a frame or a file with `origin`,
        `destination` and `count`. The list may be empty if there are margins.
    margins
        A frame or a file with `region`, `internal_out` and `internal_in`. A blank total is
        unknown. By default the margins are those of the first report.
    margin_error
        The standard deviation of the margins' logs. With 0 they are exact, and every draw keeps
        them.
    interaction
        The standard deviation of the log flows around quasi-independence. A number fixes it, and a
        `Scale` is its prior.
    covariates
        A frame or a file with `origin`, `destination` and columns of numbers, such as contiguity
        or log distance. A pair that is given in one direction holds for both.
    diagonal
        Whether moves within a region are part of the table. By default they are left out.
    zeros
        Pairs of origin and destination between which nobody can move, such as `[("A", "B")]`.
    sampling
        The seed, the number of chains, and when they stop. The default is `Sampling()`.

    Returns
    -------
    Estimate
        A summary of each flow, the posterior draws, and their diagnostics.

    Raises
    ------
    InputError
        If there are neither reports nor margins, or if no table can have these margins.

    Examples
    --------
    A survey with an error of about 30%, and exact totals from a register. The chains are kept
    short here, so leave out `sampling` in real work.

    >>> import polars as pl
    >>> from popproj import flows
    >>> moves = pl.DataFrame(
    ...     {"origin": [*"AABBCC"], "destination": [*"BCACAB"], "count": [18, 5, 11, 9, 2, 6]}
    ... )
    >>> margins = pl.DataFrame(
    ...     {"region": [*"ABC"], "internal_out": [23, 18, 15], "internal_in": [14, 23, 19]}
    ... )
    >>> from popproj.plugin import Sampling
    >>> survey = flows.Report(moves, error=0.3)
    >>> result = flows.estimate([survey], margins, sampling=Sampling(chains=2, max_draws=50))
    >>> result.cells.columns[:4], round(result.cells["mean"].sum())
    (['origin', 'destination', 'mean', 'sd'], 56)
    """
    if not isinstance(reports, list | tuple):
        reports = [reports]
    if margins is None and not reports:
        raise refuse("the options", "there are neither reports nor margins", "Give either or both")
    if not 0 <= margin_error < np.inf:
        raise refuse("the options", f"margin_error is {margin_error}", "Give 0 or more")
    log = ValidationLog()
    reports = [report if isinstance(report, Report) else Report(report) for report in reports]
    tables = [read_flows(report.flows, log) for report in reports]
    layout_table = tables[0] if margins is None else read_margins(margins, log)
    layout = Layout.of(layout_table, diagonal, zeros)
    counts = [layout.arrange_flows(table, log, absent=np.nan) for table in tables]
    if margins is None:
        totals = sum_margins(np.where(layout.is_possible, counts[0], 0))
    else:
        totals = layout.arrange_margins(layout_table, log)
    # Margins with error need not agree: the model weighs them.
    consistent_totals = reconcile_margins(
        totals, layout, log if not margin_error else ValidationLog()
    )
    has_departures, has_arrivals = np.split(totals != 0, 2, axis=1)
    is_active = layout.is_possible * has_departures[:, :, None] * has_arrivals[:, None]
    reported_flows = [
        _prepare_report(report_counts, report, is_active, table.source, log)
        for report_counts, report, table in zip(counts, reports, tables, strict=True)
    ]
    scales = {f"sd_report_{index + 1}": report.scale for index, report in enumerate(reports)}
    scales |= dict.fromkeys(["sd_cell", "sd_pair"][: 1 + (len(totals) > 1)], _as_scale(interaction))
    pattern = is_active * np.exp(reported_flows[0].pattern if reported_flows else 0)
    data = FlowData(
        is_active,
        balance_flows(
            pattern, _guess_unknown_margins(consistent_totals, counts, is_active, layout), layout
        ),
        totals,
        np.where(np.isnan(totals), np.inf, margin_error),
        reported_flows,
        {} if covariates is None else layout.read_covariates(covariates, log),
        scales,
    )
    return _sample_flows(FlowPosterior(data), layout, sampling or Sampling(), log)


def _as_scale(scale: float | Scale) -> Scale:
    try:
        return scale if isinstance(scale, Scale) else Scale(scale)
    except ValueError:
        raise refuse(
            "the options", f"an sd of {scale} is not valid", "Give a positive one"
        ) from None


def _prepare_report(
    counts: Floats, report: Report, is_active: Floats, source: str, log: ValidationLog
) -> ReportedFlows:
    """Take the logs of a reported table, with their extra variances and their interactions."""
    is_seen = np.isfinite(counts) & (is_active > 0)
    if zeros := int((is_seen & (counts == 0)).sum()):
        log.warn(source, f"{zeros:,} zeros have no logarithm, and stand for about half a move")
    filled = np.where(is_seen & (counts > 0), counts, 0.5)
    extra_variance = np.where((counts == 0) | (report.years_earlier > 0), 1 / filled, 0)
    logs = np.log(filled)
    fits = [
        additive_fit(stratum_logs, stratum_is_seen.astype(float))
        for stratum_logs, stratum_is_seen in zip(logs, is_seen, strict=True)
    ]
    pattern = (logs - np.array(fits)) * is_seen
    return ReportedFlows(
        logs, np.where(is_seen, extra_variance, np.inf), pattern, report.years_earlier > 0
    )


def _guess_unknown_margins(
    totals: Floats, counts: list[Floats], is_active: Floats, layout: Layout
) -> Floats:
    """Fill unknown margins with starting values, such that departures and arrivals agree."""
    if not np.isnan(totals).any():
        return totals
    if not counts:
        raise refuse(layout.source, "a total is blank and no table is reported", "Give one of them")
    flows = np.nan_to_num(counts[0], nan=np.nanmedian(counts[0])) + 0.5
    guesses = sum_margins(flows * is_active)
    sides, guesses = (margins.reshape(len(totals), 2, -1) for margins in (totals, guesses))
    known, guessed = np.nansum(sides, axis=2), np.where(np.isnan(sides), guesses, 0).sum(axis=2)
    sums = np.where(guessed == 0, known, 0).max(axis=1, keepdims=True)
    sums = np.where(sums > 0, sums, (known + guessed).max(axis=1, keepdims=True))
    if ((sums <= known) & (guessed > 0)).any():
        raise refuse(
            layout.source, "the known totals leave nothing for the blank ones", "Mend them"
        )
    shares = (sums - known) / np.maximum(guessed, 1e-9)
    return np.where(np.isnan(sides), guesses * shares[..., None], sides).reshape(totals.shape)


def _sample_flows(
    posterior: FlowPosterior, layout: Layout, sampling: Sampling, log: ValidationLog
) -> Estimate:
    """Draw from the posterior by NUTS, and summarise each flow."""
    samples = sample_density(
        posterior.log_density,
        posterior.initial_point(),
        sampling,
        reported=posterior.to_reported_values,
    )
    flows = samples.values["flow"]
    diagnostics = samples.transitions.add_to(samples.diagnostics)
    remedy = "fix the sds of the reports' errors and of the interaction, or narrow their priors"
    warnings = [*log.warnings, *convergence_warning("the table", diagnostics, remedy)]
    quantiles = dict(
        zip(QUANTILES, np.quantile(flows, list(QUANTILES.values()), axis=0), strict=True)
    )
    cells = layout.to_frame(mean=flows.mean(axis=0), sd=flows.std(axis=0), **quantiles)
    numbers = pl.DataFrame({"trajectory": np.arange(1, len(flows) + 1, dtype=np.int32)})
    draws = numbers.join(layout.to_frame(), how="cross", maintain_order="left_right")
    draws = draws.with_columns(count=flows[..., layout.is_possible > 0].ravel())
    return Estimate(cells, draws, diagnostics, warnings)
