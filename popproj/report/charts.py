"""The public functions that each draw one chart of the report."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import altair as alt

from popproj.errors import refuse, suggestion
from popproj.report import designs, panels
from popproj.report.figures import Figures
from popproj.store.layout import ALL_REGIONS
from popproj.store.results import Results

ResultsSource = Results | str | PathLike[str]
_OF_RUNS = (panels.fans, panels.maps, panels.pyramids, panels.growth, panels.uncertainty)


def as_results(source: ResultsSource) -> Results:
    return source if isinstance(source, Results) else Results(source)


def _find_panel(
    results: Results,
    list_panels: panels.ListPanels,
    key: str | None,
    area: str = ALL_REGIONS,
    subgroup: str | None = None,
) -> panels.Panel:
    """Find the panel named `key`, or else the first panel, for one area and any `subgroup`."""
    if list_panels in _OF_RUNS:
        results.require("run")
    figures = Figures(results) if subgroup is None else Figures(results).of_group(subgroup)
    found = {panel.key: panel for panel in list_panels(figures) if panel.figures.height}
    panel = found.get(key or next(iter(found), ""))
    if panel is None:
        remedy = suggestion(key or "", found) if found else "Choose another chart"
        if list_panels is panels.maps and not found:
            remedy = "Give boundaries in [results]"
        fault = f"it has no figures for {key or list_panels.__name__!r}"
        raise refuse(str(results.path), fault, remedy)
    if "area" in panel.figures.columns:
        if area not in (areas := panel.figures["area"].unique().sort()):
            fault = f"the chart has no area {area!r}"
            raise refuse(str(results.path), fault, suggestion(area, areas))
        subtitle = (*panel.subtitle, *[f"Region: {area}"] * (area != ALL_REGIONS))
        panel = replace(panel, figures=panel.figures.filter(area=area), subtitle=subtitle)
    if subgroup is not None:
        panel = replace(panel, subtitle=(f"Group: {subgroup}", *panel.subtitle))
    return panel


def _draw_panel(panel: panels.Panel) -> Any:
    chart = panel.draw(alt.InlineData(panel.figures.fill_nan(None).to_dicts()))
    return designs.apply_style(
        chart if isinstance(chart, alt.FacetChart) else chart.properties(width=520)
    )


def _draw_chart(source: ResultsSource, list_panels: panels.ListPanels, *choices: Any) -> Any:
    """Draw the panel that `_find_panel` finds for the `choices`."""
    return _draw_panel(_find_panel(as_results(source), list_panels, *choices))


def fan_chart(
    results: ResultsSource,
    measure: str = "population",
    area: str = ALL_REGIONS,
    *,
    subgroup: str | None = None,
) -> Any:
    """Draw a measure's history, and then its median with 80% and 95% intervals.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    measure
        `"population"`, `"births"`, `"deaths"`, `"net_migration"`, `"immigration"`, `"emigration"`,
        `"internal_in"`, `"internal_out"`, `"tfr"`, `"e0_female"` or `"e0_male"`. Net migration
        includes moves between regions.
    area
        A region's name. By default, the whole country.
    subgroup
        One group to draw in place of everyone, in a run with `[groups]`.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.fan_chart("popproj-demo", "births", area="Coast").save("births.svg")
    """
    return _draw_chart(results, panels.fans, measure, area, subgroup)


def map_chart(results: ResultsSource, measure: str = "growth") -> Any:
    """Draw a map of the regions, from the `boundaries` that were given in `[results]`.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    measure
        `"growth"` from the base year to the end year, `"ageing"` for the share aged 65 and over in
        the end year, or `"decline"` for the chance of ending with fewer people.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.map_chart("popproj-demo", "ageing").save("ageing.svg")
    """
    return _draw_chart(results, panels.maps, measure)


def pyramid_chart(
    results: ResultsSource,
    area: str = ALL_REGIONS,
    *,
    subgroup: str | None = None,
    year: int | None = None,
) -> Any:
    """Draw a year's population pyramid with 80% intervals, and the base year's outline.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    area
        A region's name. By default, the whole country.
    subgroup
        One group to draw in place of everyone, in a run with `[groups]`.
    year
        Any year whose population is stored. By default, the end year.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.pyramid_chart("popproj-demo", "Islands", year=2040).save("pyramid.svg")
    """
    results = as_results(results)
    panel = _find_panel(results, panels.pyramids, None, area, subgroup)
    years = panel.figures["year"].unique().sort().to_list()
    year = years[-1] if year is None else year
    if year not in years:
        remedy = suggestion(str(year), map(str, years))
        raise refuse(str(results.path), f"it has no population of {year!r}", remedy)
    design = partial(designs.draw_pyramid, base_year=years[0], end_year=year)
    return _draw_panel(replace(panel, figures=panel.figures.filter(year=year), design=design))


def growth_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw each year's mean growth, split into natural change and kinds of net migration.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    area
        A region's name. By default, the whole country.
    subgroup
        One group to draw in place of everyone, in a run with `[groups]`.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.growth_chart("popproj-demo", "Capital").save("growth.svg")
    """
    return _draw_chart(results, panels.growth, None, area, subgroup)


def uncertainty_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw each component's share of the variance of the population.

    The shares come from a regression of each trajectory's population on its mean rates, so they are
    approximate. They need 30 trajectories or more.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    area
        A region's name. By default, the whole country.
    subgroup
        One group to draw in place of everyone, in a run with `[groups]`.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.uncertainty_chart("popproj-demo").save("uncertainty.svg")
    """
    return _draw_chart(results, panels.uncertainty, None, area, subgroup)


def scenario_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw the population under each scenario, with medians and 80% intervals.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    area
        A region's name. By default, the whole country.
    subgroup
        One group to draw in place of everyone, in a run with `[groups]`.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> import popproj
    >>> from popproj import report
    >>> quick = {"trajectories": 10, "end_year": 2030, "workers": 0}
    >>> settings = quick | {"scenarios.closed.zero_migration": True}
    >>> results = popproj.run("popproj-demo/projection.toml", overrides=settings)
    >>> report.scenario_chart(results).save("scenarios.svg")
    """
    return _draw_chart(results, panels.scenarios, None, area, subgroup)


def subgroup_chart(results: ResultsSource, measure: str = "people", area: str = ALL_REGIONS) -> Any:
    """Draw all the groups of a run with `[groups]`, with medians and 80% intervals.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.
    measure
        `"people"`, or `"share"` for each group's percentage of everyone.
    area
        A region's name. By default, the whole country.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> import polars as pl
    >>> import popproj
    >>> from popproj import report
    >>> people = pl.read_csv("popproj-demo/population.csv").filter(year=2025)
    >>> shares = pl.DataFrame({"birthplace": ["native", "foreign"], "share": [0.9, 0.1]})
    >>> people = people.join(shares, how="cross").with_columns(pl.col("count") * pl.col("share"))
    >>> config = {
    ...     "projection": {"base_year": 2025, "end_year": 2030, "trajectories": 10, "workers": 0},
    ...     "groups": {"column": "birthplace"},
    ...     "data": {"population": people.drop("share")},
    ...     "fertility": {"model": "given", "values": 1.7},
    ...     "mortality": {"model": "given", "values": 0.01},
    ... }
    >>> report.subgroup_chart(popproj.run(config), "share").save("shares.svg")
    """
    return _draw_chart(results, panels.subgroups, measure, area)


def flow_chart(results: ResultsSource) -> Any:
    """Draw the age profiles of moves between the eight largest regions, as a matrix.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.flow_chart("popproj-demo").save("flows.svg")
    """
    return _draw_chart(results, panels.flows, None)


def rate_chart(
    results: ResultsSource, component: str, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw a region's modelled and direct rates by age, in the last fitted year.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run or fit.
    component
        Such as `"fertility"` or `"mortality"`.
    area
        A region's name. The whole country has rates only if its model has no regions.
    subgroup
        One group to draw in place of everyone, in a run with `[groups]`.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.rate_chart("popproj-demo", "mortality", area="Coast").save("mortality.svg")
    """
    return _draw_chart(results, panels.rates, component, area, subgroup)


def backtest_chart(results: ResultsSource, target: str | None = None) -> Any:
    """Draw each model's error by the number of years ahead.

    Parameters
    ----------
    results
        The `Results` of a backtest, or their folder.
    target
        `"population"`, or a table of events such as `"births"`. By default, the population if it
        was scored, or else the first table.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> import popproj
    >>> from popproj import report
    >>> quick = {"trajectories": 20, "sampling.method": "approximate", "workers": 0}
    >>> scores = popproj.backtest(
    ...     "popproj-demo/projection.toml", [2021], component="fertility", overrides=quick
    ... )
    >>> report.backtest_chart(scores).save("backtest.svg")
    """
    return _draw_chart(results, panels.backtests, target)


def nowcast_chart(results: ResultsSource, component: str | None = None) -> Any:
    """Draw a monthly or quarterly series, with its trend, turning points and forecast.

    Parameters
    ----------
    results
        The `Results` of a nowcast or of a run that has one, or their folder.
    component
        In a run, the component that the series steers. By default, the first.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> import polars as pl
    >>> import popproj
    >>> from popproj import report
    >>> months = pl.int_range(96, eager=True)
    >>> moves = pl.DataFrame({"year": 2017 + months // 12, "month": months % 12 + 1})
    >>> moves = moves.with_columns(count=1000 + 2 * months + 30 * (months % 12) + months**2 % 37)
    >>> report.nowcast_chart(popproj.nowcast(moves)).save("nowcast.svg")
    """
    return _draw_chart(results, panels.nowcasts, component)


def convergence_chart(results: ResultsSource) -> Any:
    """Draw the R-hat of every parameter, by component.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run or fit. Approximate fits have no R-hat.

    Returns
    -------
    chart
        An Altair chart.

    Examples
    --------
    >>> from popproj import report
    >>> report.convergence_chart("popproj-demo").save("convergence.svg")
    """
    return _draw_chart(results, panels.convergence, None)
