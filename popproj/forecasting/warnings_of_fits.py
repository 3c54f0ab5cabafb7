"""Words what a user should know about a fit: its method, convergence and dispersion."""

from collections.abc import Iterator
from statistics import fmean

from popproj.bayes.diagnostics import convergence_warning
from popproj.forecasting.pooled_fit import PooledFit

_FEW_PERIODS = 4


def fit_warnings(fit: PooledFit) -> Iterator[str]:
    """Warn of a fit that is approximate, rests on few periods, is dispersed or sampled badly."""
    if fit.method == "approximate":
        yield (
            f"APPROXIMATE: {fit.component} was fitted by the approximate method, for a quick "
            'look. Use method = "exact" for figures that will be published.'
        )
    periods = len(fit.events.times) if fit.events else _FEW_PERIODS
    if fit.method and periods < _FEW_PERIODS:
        yield (
            f"{fit.component} was fitted to only {periods} of the {_FEW_PERIODS} or more "
            "periods that show how fast it changes, so its intervals rest mostly on the priors."
        )
    yield from _warn_of_dispersion(fit)
    yield from convergence_warning(fit.component, fit.diagnostics)


def _warn_of_dispersion(fit: PooledFit) -> Iterator[str]:
    tables = dict.fromkeys(name for summary in fit.summaries for name in summary.dispersions)
    factors = {
        name: fmean(
            summary.dispersions[name].factor
            for summary in fit.summaries
            if name in summary.dispersions
        )
        for name in tables
    }
    if found := [f"{factor:.1f} in {name}" for name, factor in factors.items() if factor > 1]:
        yield (
            f"{fit.component} has dispersed counts, as a weighted sample does: their variance "
            f"over a Poisson's is {', '.join(found)}. The fit and any predicted counts allow for "
            "this dispersion. It is taken as error of recording, so is not added to a population."
        )
