"""The forecaster contract as named checks, for a plugin's own tests."""

import pickle
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import polars as pl

from popproj.components.contract import Fit, Forecast, Forecaster, Request
from popproj.components.factor_checks import check_columns
from popproj.components.factors import read_factors
from popproj.config.loading import load_config
from popproj.demography.history import TABLES_OF, History
from popproj.errors import InputError
from popproj.inputs.loading import load_inputs
from popproj.inputs.requirements import check_usable
from popproj.numerics.sampling import Sampling
from popproj.store.fits import FitCache
from popproj.synthetic.country import BASE_YEAR, REGIONS, synthetic_country
from popproj.tables.grid import GROUPS, PLACES, Grid, product
from popproj.tables.schemas import GROUP_COMPONENTS

__all__ = ["CHECKS", "Trial", "check_forecaster", "parametrize_with_checks"]

_SAMPLING = Sampling(chains=2, min_draws=30, max_draws=30, method="approximate")
_YEARS = tuple(range(BASE_YEAR, BASE_YEAR + 6))

TableEdit = Callable[[str, pl.DataFrame], pl.DataFrame]


@dataclass(frozen=True)
class Trial:
    """A forecaster under test on a small synthetic country.

    Each of the `CHECKS` takes one. Use it for tests of your own, or to get a `History` and a fit to
    look at while you write a model.

    Parameters
    ----------
    forecaster
        The model to test, as an object and not a class.
    component
        The component that it forecasts, such as `"emigration"`.

    Examples
    --------
    >>> from popproj.bayes import Model, Term, independent
    >>> from popproj.plugin import TableModel
    >>> from popproj.testing import Trial
    >>> class RegionalLevels(TableModel):
    ...     def model(self, events):
    ...         return Model([Term("region", region=independent(1.0))], sd_cell=0.1)
    >>> trial = Trial(RegionalLevels(), "emigration")
    >>> fit, history = trial.first
    >>> history.regions
    ('Capital', 'Coast', 'Highlands')
    >>> list(trial.answer(fit, history).labels)
    ['trajectory', 'year', 'region', 'sex', 'age']
    """

    forecaster: Forecaster
    component: str

    def history(
        self, change: TableEdit = lambda _, table: table, regions: Sequence[str] = REGIONS[:3]
    ) -> History:
        """Build seven years of the synthetic country's history, with any changes to its tables.

        Parameters
        ----------
        change
            A function that takes a table's name and its Polars frame, and returns the frame to use.
            It is called for `population` and for the component's own table.
        regions
            The regions to keep, from Capital, Coast, Highlands and Islands.

        Returns
        -------
        History
            The population and the component's table, as a model sees them.
        """
        names, data = ("population", TABLES_OF[self.component][0]), {}
        has_groups = self.component in GROUP_COMPONENTS
        tables = _split_into_groups() if has_groups else synthetic_country().tables
        for name in names:
            table = tables[name].filter(pl.col("year") >= BASE_YEAR - 7)
            inside = (pl.col(place).is_in(regions) for place in PLACES if place in table.columns)
            data[name] = change(name, table.filter(*inside))
        settings = {"base_year": BASE_YEAR, "end_year": _YEARS[-1]}
        groups = {"column": "subgroup"} if has_groups else {}
        config = load_config({"projection": settings, "data": data, "groups": groups})
        return load_inputs(config, project=False, only=self.component, check_models=False).history

    def fit(self, history: History, sampling: Sampling = _SAMPLING) -> Fit:
        """Fit the forecaster to a history.

        Parameters
        ----------
        history
            A history, such as the method `history` builds.
        sampling
            How to sample. The default is the approximate method, which is quick.

        Returns
        -------
        Fit
            The forecaster's fit.
        """
        return self.forecaster.fit(history, self.component, sampling)

    @cached_property
    def first(self) -> tuple[Fit, History]:
        """The fit to the unchanged history, and that history. The checks share them."""
        history = self.history()
        return self.fit(history), history

    @property
    def request(self) -> Request:
        """The request that the checks make, for eight trajectories and six years."""
        return Request(self.component, range(1, 9), _YEARS, seed=1)

    def answer(self, fit: Fit, history: History, **changes: Any) -> Grid:
        """Ask a fit for a forecast, check its factors, and multiply them together.

        Parameters
        ----------
        fit
            The fit to ask.
        history
            The history to which it was fitted.
        **changes
            Fields of `request` to replace, such as `trajectories=range(3, 4)`.

        Returns
        -------
        Grid
            The forecast, [trajectory, year, ...], with any further dimensions that its factors
            have. Probabilities have been converted to rates.

        Raises
        ------
        InputError
            If the forecast breaks the contract.
        """
        request = replace(self.request, **changes)
        factors = read_factors(fit.forecast(request), request, history, "the forecast")
        check_usable(factors, self.component, "the forecast")
        labels = {"trajectory": tuple(request.trajectories), "year": request.years}
        return product(
            [Grid(labels, np.ones((len(request.trajectories), len(request.years)))), *factors.grids]
        )


def _split_into_groups() -> dict[str, pl.DataFrame]:
    """The country with a fifth foreigners, some of whom and of whose children become citizens."""

    def split(name: str, keys: Sequence[str], shares: dict[tuple[str, ...], float]) -> pl.DataFrame:
        return pl.concat(
            synthetic_country()
            .tables[name]
            .with_columns(
                (pl.col("count") * share).round(),
                *(pl.lit(group).alias(key) for key, group in zip(keys, groups, strict=True)),
            )
            for groups, share in shares.items()
        )

    staying = {("citizen", "citizen"): 0.8, ("foreign", "foreign"): 0.15}
    return {
        "population": split("population", GROUPS[:1], {("citizen",): 0.8, ("foreign",): 0.2}),
        "subgroup_changes": split("emigration", GROUPS, {("foreign", "citizen"): 1}),
        "child_subgroups": split("births", GROUPS, staying | {("foreign", "citizen"): 0.05}),
    }


def _require(is_met: Any, fault: str) -> None:
    if not is_met:
        raise AssertionError(fault)


def _forecast_factors(trial: Trial) -> Sequence[pl.DataFrame]:
    forecast = trial.first[0].forecast(trial.request)
    _require(
        isinstance(forecast, Forecast) and len(forecast.factors), "return Forecast([frame, ...])"
    )
    return forecast.factors


def check_schema(trial: Trial) -> None:
    """Each factor is a frame of `value` and the component's dimensions."""
    for frame in _forecast_factors(trial):
        check_columns(frame, trial.request, trial.first[1], "the forecast")


def check_complete_grid(trial: Trial) -> None:
    """Each factor has one row for every cell of its dimensions."""
    zeros = [frame.with_columns(value=pl.lit(0.0)) for frame in _forecast_factors(trial)]
    read_factors(Forecast(zeros), trial.request, trial.first[1], "the forecast")


def check_finite_and_not_negative(trial: Trial) -> None:
    """No value is negative, infinite, NaN or null."""
    for frame in _forecast_factors(trial):
        values = frame["value"].cast(pl.Float64).to_numpy()
        _require(
            np.isfinite(values).all() and (values >= 0).all(), "a value is negative or not finite"
        )


def check_same_in_any_chunk(trial: Trial) -> None:
    """A trajectory depends on the seed and its own number alone."""
    whole = trial.answer(*trial.first)
    for chunk in (range(3, 4), range(5, 9), range(2, 9, 3)):
        alone = trial.answer(*trial.first, trajectories=chunk).values
        fault = f"trajectories {list(chunk)} differ when they are asked for alone"
        _require(np.array_equal(alone, whole.select("trajectory", chunk).values), fault)


def check_same_for_any_order_of_rows(trial: Trial) -> None:
    """A fit to the same rows in another order, with the same seed, gives the same draws."""
    history = trial.history(lambda _, table: table.sample(fraction=1, shuffle=True, seed=0))
    again, first = trial.answer(trial.fit(history), history), trial.answer(*trial.first)
    _require(np.array_equal(again.values, first.values), "a second fit to the same data differs")


def check_zero_counts(trial: Trial) -> None:
    """The model copes with a table that is mostly zeros, and has no events in one region."""

    def make_sparse(name: str, table: pl.DataFrame) -> pl.DataFrame:
        is_kept = (pl.int_range(pl.len()) % 7 == 0) & (pl.first() != REGIONS[2])
        return table.with_columns(count=pl.col("count") if name == "population" else is_kept * 1)

    history = trial.history(make_sparse)
    trial.answer(trial.fit(history), history)


def check_one_region(trial: Trial) -> None:
    """The model copes with a single region or, for internal migration, two."""
    history = trial.history(regions=REGIONS[: 1 + (trial.component == "internal_migration")])
    trial.answer(trial.fit(history), history)


def check_gaps_in_time(trial: Trial) -> None:
    """The model copes with absent years, and a year's forecast is the same if asked for alone."""
    absent = [BASE_YEAR - 1, BASE_YEAR - 4, BASE_YEAR - 5]
    history = trial.history(
        lambda name, table: table.filter(~pl.col("year").is_in(absent) | (name == "population"))
    )
    fit = trial.fit(history)
    alone = trial.answer(fit, history, years=_YEARS[-1:]).values
    among = trial.answer(fit, history).select("year", _YEARS[-1:]).values
    _require(
        np.allclose(alone, among, rtol=1e-9, atol=0),
        "the last year differs when it is asked for alone",
    )


def check_saving_and_loading(trial: Trial) -> None:
    """A fit gives the same forecast from its saved arrays, and after pickling."""
    fit, history = trial.first
    expected = trial.answer(fit, history).values
    try:
        fits = [pickle.loads(cloudpickle.dumps(fit))]
    except (TypeError, pickle.PicklingError) as error:
        raise AssertionError(f"the fit cannot be sent to another process: {error}") from error
    with tempfile.TemporaryDirectory() as folder:
        for fit_cache in (FitCache(Path(folder), ""), FitCache(Path(folder), "")):
            fits.append(trial.fit(history, replace(_SAMPLING, keep=fit_cache.keep)))
    _require(
        all(fit_cache.used.values()),
        "what was saved cannot be loaded: keep arrays of numbers or text",
    )
    for loaded in fits:
        _require(
            np.array_equal(trial.answer(loaded, history).values, expected), "a loaded fit differs"
        )


CHECKS: dict[str, Callable[[Trial], None]] = {
    name.removeprefix("check_"): check
    for name, check in list(globals().items())
    if name.startswith("check_") and check.__module__ == __name__
}
"""The checks of the plugin contract, by name.

Each is a function that takes a `Trial`, and raises an error if the forecaster fails it.

Examples
--------
>>> from popproj.testing import CHECKS
>>> for name in CHECKS:
...     print(name)
schema
complete_grid
finite_and_not_negative
same_in_any_chunk
same_for_any_order_of_rows
zero_counts
one_region
gaps_in_time
saving_and_loading
"""


def _run_check(name: str, trial: Trial) -> None:
    try:
        CHECKS[name](trial)
    except InputError as error:
        raise AssertionError(f"{name}: {error}") from error


def check_forecaster(forecaster: Forecaster, component: str, checks: Sequence[str] = ()) -> None:
    """Check that a forecaster keeps the plugin contract, on a small synthetic country.

    Parameters
    ----------
    forecaster
        The model to test, as an object and not a class.
    component
        The component that it forecasts, such as `"emigration"`.
    checks
        The names of the `CHECKS` to run. By default all are run.

    Raises
    ------
    AssertionError
        At the first check that fails, with what is wrong.

    Examples
    --------
    Nothing is printed if every check passes:

    >>> from popproj.bayes import Model, Term, independent
    >>> from popproj.plugin import TableModel
    >>> from popproj.testing import check_forecaster
    >>> class RegionalLevels(TableModel):
    ...     def model(self, events):
    ...         return Model([Term("region", region=independent(1.0))], sd_cell=0.1)
    >>> check_forecaster(RegionalLevels(), "emigration")
    """
    trial = Trial(forecaster, component)
    for name in checks or CHECKS:
        _run_check(name, trial)


def parametrize_with_checks(forecaster: Forecaster, component: str) -> Any:
    """Make a pytest decorator that runs each of the `CHECKS` as a test of its own.

    Parameters
    ----------
    forecaster
        The model to test, as an object and not a class.
    component
        The component that it forecasts, such as `"emigration"`.

    Returns
    -------
    MarkDecorator
        A decorator for a test function. That function takes the argument `check`, and calls it.

    Examples
    --------
    In a file of tests:

    >>> from popproj.bayes import Model, Term, independent
    >>> from popproj.plugin import TableModel
    >>> from popproj.testing import parametrize_with_checks
    >>> class RegionalLevels(TableModel):
    ...     def model(self, events):
    ...         return Model([Term("region", region=independent(1.0))], sd_cell=0.1)
    >>> @parametrize_with_checks(RegionalLevels(), "emigration")
    ... def test_the_contract(check):
    ...     check()
    """
    import pytest

    trial = Trial(forecaster, component)
    return pytest.mark.parametrize(
        "check", [pytest.param(partial(_run_check, name, trial), id=name) for name in CHECKS]
    )
