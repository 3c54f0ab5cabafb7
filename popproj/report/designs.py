"""Builds each chart's Altair specification, from data that may be supplied later.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import altair as alt

from popproj.report.account_summaries import CHANGES, SOURCES, UNEXPLAINED

BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY, BLACK = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999999", "#222222",
)  # fmt: skip
# Darker than RED, which is too faint for small text.
_LABEL_COLOUR = "#A04000"
_SERIES_COLOURS = [BLUE, ORANGE, GREEN, RED, PINK, SKY, BLACK, GREY]
# Five beside eight colours, so that forty lines all differ.
_DASHES = [[1, 0], [6, 3], [2, 2], [8, 3, 2, 3], [12, 4]]
_PART_COLOURS = dict(zip((*SOURCES, UNEXPLAINED), (PINK, BLACK, ORANGE, BLUE, GREY), strict=True))
_PART_COLOURS |= {"Births less deaths": GREEN, "Adjustment": GREY, CHANGES: PINK}
MEASURES = {
    "population": ("Population", "People"),
    "births": ("Births", "Births a year"),
    "deaths": ("Deaths", "Deaths a year"),
    "net_migration": ("Net migration", "People a year"),
    "immigration": ("Immigration", "People a year"),
    "emigration": ("Emigration", "People a year"),
    "internal_in": ("Moves from other regions", "Moves a year"),
    "internal_out": ("Moves to other regions", "Moves a year"),
    "moves": ("Moves between regions", "Moves a year"),
    "subgroup_out": ("People who leave their group", "People a year"),
    "tfr": ("Total fertility", "Children per woman"),
    "e0_female": ("Life expectancy of women", "Years at birth"),
    "e0_male": ("Life expectancy of men", "Years at birth"),
}
MAPS = {"growth": "growth", "ageing": "old_end", "decline": "decline"}
"""Each map's column of `Figures.headlines`."""
_SHORT_NUMBER = "abs(datum.value) >= 1000 ? format(datum.value, '~s') : format(datum.value, '~g')"
_LEGEND = alt.Legend(orient="bottom", title=None, columns=2, labelLimit=200, symbolOpacity=1)
_SEX_COLOURS = alt.Scale(domain=["female", "male", "all"], range=[RED, BLUE, GREEN])


def apply_style(chart: Any) -> Any:
    return (
        chart.configure(font="system-ui, Arial, sans-serif")
        .configure_view(stroke=None)
        .configure_axis(
            gridColor="#ececec", titleFontWeight="normal", labelFontSize=11, titleFontSize=12
        )
        .configure_title(anchor="start", fontSize=14, subtitleColor=_LABEL_COLOUR)
    )


def add_subtitle(chart: Any, lines: Sequence[str]) -> Any:
    text = chart.title.text if isinstance(chart.title, alt.Title) else chart.title
    return chart.properties(title=alt.Title(text, subtitle=list(lines))) if lines else chart


def _year_axis(field: str = "year") -> Any:
    axis = alt.Axis(format="d", tickMinStep=1, tickCount=6, grid=False)
    return alt.X(f"{field}:Q", title="Year", axis=axis, scale=alt.Scale(zero=False, nice=False))


def _value_axis(field: str, unit: str | None, **scale: Any) -> Any:
    axis = alt.Axis(labelExpr=_SHORT_NUMBER, tickCount=5)
    if scale.get("type") == "log":
        axis = alt.Axis(format="~g", values=[10.0**power for power in range(-6, 2)])
    else:
        scale.setdefault("zero", False)
    return alt.Y(f"{field}:Q", title=unit, scale=alt.Scale(**scale), axis=axis)


def _tooltips(*fields: str) -> list[Any]:
    names = {"q10": "10%", "q90": "90%"}
    return [
        alt.Tooltip(
            f"{field}:Q",
            title=names.get(field, field),
            format="~g" if field in ("year", "age") else ",.4~r",
        )
        for field in fields
    ]


def _fan_layers(base: Any, unit: str | None, **scale: Any) -> list[Any]:
    """Build the layers of a fan: 95% and 80% intervals, the median and the observations."""
    future, past = (
        base.transform_filter(f"isValid(datum.{field})") for field in ("median", "observed")
    )
    return [
        future.mark_area(color=BLUE, opacity=0.15).encode(
            _value_axis("q025", unit, **scale), y2="q975:Q"
        ),
        future.mark_area(color=BLUE, opacity=0.25).encode(
            _value_axis("q10", unit, **scale), y2="q90:Q"
        ),
        future.mark_line(color=BLUE).encode(_value_axis("median", unit, **scale)),
        past.mark_circle(color=BLACK, size=14, opacity=0.9).encode(
            _value_axis("observed", unit, **scale), tooltip=_tooltips("observed")
        ),
    ]


def _rings(base: Any, **style: Any) -> Any:
    """Mark past figures that were not observed. A filled dot is always an observation."""
    return base.mark_point(filled=False, size=22, strokeWidth=1, opacity=0.9, **style)


def draw_fan(data: Any, measure: str, has_estimates: bool = False) -> Any:
    title, unit = MEASURES[measure]
    base = alt.Chart(data).encode(_year_axis())
    hover = base.transform_filter("isValid(datum.median)").mark_circle(size=60, opacity=0.01)
    hover = hover.encode(
        _value_axis("median", unit), tooltip=_tooltips("year", "median", "q10", "q90")
    )
    layers = [*_fan_layers(base, unit), hover]
    if measure == "net_migration":
        zero = alt.Chart(data).transform_aggregate(rows="count()").transform_calculate(zero="0")
        layers.append(zero.mark_rule(color=GREY).encode(_value_axis("zero", unit)))
    if has_estimates:
        rings = _rings(base.transform_filter("isValid(datum.estimated)"), color=BLACK)
        layers.append(rings.encode(_value_axis("estimated", unit), tooltip=_tooltips("estimated")))
    return alt.layer(*layers, title=title, height=210)


def draw_pyramid(data: Any, base_year: int, end_year: int) -> Any:
    """Draw the year in the parameter `shown_year`, which at first is `end_year`."""
    signed = {
        field: f"(datum.sex == 'male' ? -1 : 1) * datum.{field}"
        for field in ("median", "q10", "q90", "observed")
    }
    all_years = alt.Chart(data).transform_calculate(
        **signed, top="datum.age + 4.6", middle="datum.age + 2.3"
    )
    base = all_years.transform_filter("datum.year == shown_year")
    axis = alt.Axis(labelExpr="format(abs(datum.value), '~s')", tickCount=7)

    def people_axis(field: str) -> Any:
        return alt.X(
            f"{field}:Q", title="People in a five-year group: men left, women right", axis=axis
        )

    middle = alt.Y("middle:Q", title="Age in years", scale=alt.Scale(nice=False))
    bars = (
        base.transform_calculate(zero="0")
        .mark_rect(opacity=0.45)
        .encode(
            people_axis("median"),
            alt.Y("age:Q", title="Age in years"),
            alt.Color("sex:N", scale=_SEX_COLOURS, legend=None),
            x2="zero:Q",
            y2="top:Q",
        )
    )
    whiskers = base.mark_rule(color=BLACK).encode(people_axis("q10"), middle, x2="q90:Q")
    outline = base.mark_line(color=BLACK, strokeDash=[4, 3], strokeWidth=1.3).encode(
        people_axis("observed"), middle, detail="sex:N", order="age:Q"
    )
    # An unseen line over the widest bars of any year keeps the axis still as the year changes.
    extent = all_years.transform_aggregate(low="min(q90)", high="max(q90)").mark_rule(opacity=0)
    title = alt.ExprRef(f"'Ages in ' + shown_year + ' (bars) and {base_year} (dashes)'")
    return alt.layer(
        extent.encode(people_axis("low"), x2="high:Q"),
        bars,
        whiskers,
        outline,
        title=alt.Title(title),
        height=340,
    ).add_params(alt.param("shown_year", end_year))


def draw_map(data: Any, measure: str, most: float, base_year: int, end_year: int) -> Any:
    """Shade the regions, and outline the one in the parameter `chosen_region`.

    Growth beyond `most`, either way, gets the darkest colour.
    """
    # Brown is a loss of people in both of the maps that show it.
    title, scale = {
        "growth": (
            f"Growth, {base_year} to {end_year}",
            alt.Scale(scheme="brownbluegreen", domain=[-most, most], clamp=True),
        ),
        "ageing": (f"Aged 65 and over in {end_year}", alt.Scale(scheme="purples")),
        "decline": (
            f"Chance of decline by {end_year}",
            alt.Scale(scheme="browns", domain=[0, 100]),
        ),
    }[measure]
    legend = alt.Legend(
        orient="bottom", title=None, gradientLength=270, tickCount=5, labelExpr="datum.label + '%'"
    )
    base = alt.Chart(data).transform_calculate(
        type="'Feature'",
        label="datum.region + (datum.name ? ' ' + datum.name : '')",
    )
    # A region with nobody in it has no growth and no ages.
    shade = alt.when("isValid(datum.value)").then(alt.Color("value:Q", scale=scale, legend=legend))
    regions = base.mark_geoshape(
        stroke="#777", strokeWidth=0.3, cursor="pointer", invalid=None
    ).encode(
        color=shade.otherwise(alt.value("white")),
        tooltip=[
            alt.Tooltip("label:N", title="Region"),
            alt.Tooltip("value:Q", format=".1f", title="%"),
        ],
    )
    chosen = base.transform_filter("datum.region === chosen_region").mark_geoshape(
        fill=None, stroke=BLACK, strokeWidth=2
    )
    return (
        alt.layer(regions, chosen, title=title, height=340)
        .project("identity", reflectY=True)
        .add_params(alt.param("chosen_region", ""))
    )


def draw_residuals(data: Any) -> Any:
    unit = "Percent of the population"
    return (
        alt.Chart(data, title="Change that the recorded events do not explain", height=180)
        .transform_calculate(start="datum.year + 0.1", end="datum.end_year - 0.1", zero="0")
        .mark_rect(color=BLUE)
        .encode(
            _year_axis("start"),
            _value_axis("share", unit, zero=True),
            x2="end:Q",
            y2="zero:Q",
            tooltip=_tooltips("year", "residual", "share"),
        )
    )


def _colour_by_part(names: list[str]) -> Any:
    scale = alt.Scale(domain=names, range=[_PART_COLOURS[name] for name in names])
    return alt.Color("part:N", scale=scale, legend=_LEGEND)


def draw_growth(data: Any, parts: list[str]) -> Any:
    base = alt.Chart(data).encode(
        alt.X(
            "year:O",
            title="Year",
            axis=alt.Axis(labelOverlap="greedy", labelAngle=0, labelSeparation=12, ticks=False),
        )
    )
    bars = base.mark_bar().encode(
        _value_axis("value", "People a year", zero=True),
        _colour_by_part(parts),
        tooltip=["part:N", *_tooltips("year", "value")],
    )
    total = base.mark_line(color=BLACK).encode(_value_axis("total", "People a year", zero=True))
    return alt.layer(bars, total, title="Mean growth (line) and its components", height=300)


def draw_uncertainty(data: Any) -> Any:
    share = alt.X(
        "value:Q",
        title="Share of the variance of the population",
        axis=alt.Axis(format="%"),
        scale=alt.Scale(domain=[0, 1]),
    )
    tips = ["part:N", alt.Tooltip("value:Q", format=".0%", title="share")]
    chart = alt.Chart(data, title="Where the uncertainty comes from", height=130).mark_bar()
    return chart.encode(
        share, alt.Y("year:O", title="Year"), _colour_by_part([*SOURCES, UNEXPLAINED]), tooltip=tips
    )


def _line_encodings(field: str) -> list[Any]:
    """Encode a field by both colour and dashes, so that lines differ without colour too."""
    legend = alt.Legend(
        orient="bottom", title=None, columns=3, symbolType="stroke", symbolOpacity=1, symbolSize=400
    )
    return [
        alt.Color(f"{field}:N", scale=alt.Scale(range=_SERIES_COLOURS), legend=legend),
        alt.StrokeDash(f"{field}:N", scale=alt.Scale(range=_DASHES), legend=legend),
    ]


def draw_lines(data: Any, field: str, title: str, unit: str = "People") -> Any:
    """Draw a median and its 80% interval for each label of `field`."""
    base = alt.Chart(data).encode(_year_axis())
    shades = alt.Fill(f"{field}:N", scale=alt.Scale(range=_SERIES_COLOURS), legend=None)
    bands = base.mark_area(opacity=0.12).encode(_value_axis("q10", unit), shades, y2="q90:Q")
    lines = base.mark_line().encode(_value_axis("median", unit), *_line_encodings(field))
    title += ": medians and 80% intervals"
    return alt.layer(bands, lines, title=title, height=300).resolve_scale(fill="independent")


def draw_rates(
    data: Any, component: str, kind: str, year: int, sexes: list[str], is_observed: bool = True
) -> Any:
    unit = "Events per person-year" if kind == "rate" else "People a year in the age group"
    scale = {"type": "log"} if component == "mortality" else {"zero": True}
    colours = alt.Scale(
        domain=sexes, range=[_SEX_COLOURS.range[_SEX_COLOURS.domain.index(sex)] for sex in sexes]
    )
    colour = alt.Color("sex:N", scale=colours, legend=None if sexes == ["all"] else _LEGEND)
    base = alt.Chart(data).encode(
        alt.X(
            "age:Q",
            title="Age at the start of the group",
            scale=alt.Scale(zero=False),
            axis=alt.Axis(grid=False, tickCount=6),
        ),
        colour,
    )
    direct = base.transform_filter(
        "datum.direct > 0" if component == "mortality" else "isValid(datum.direct)"
    )
    marks = direct.mark_circle(size=16, opacity=0.8) if is_observed else _rings(direct)
    return alt.layer(
        base.mark_area(opacity=0.2).encode(
            _value_axis("q10", unit, **scale).stack(None), y2="q90:Q"
        ),
        base.mark_line().encode(_value_axis("median", unit, **scale)),
        marks.encode(
            _value_axis("direct", unit, **scale), tooltip=_tooltips("age", "direct", "median")
        ),
        title=f"{component.replace('internal_migration', 'moves out').capitalize()}, {year}",
        height=210,
    )


def draw_flows(data: Any, regions: int) -> Any:
    """Draw a matrix of age profiles, origins by destinations. `regions` is their number."""
    base = alt.Chart(data).encode(
        alt.X(
            "age:Q",
            title="Age",
            axis=alt.Axis(values=[0, 40, 80], grid=False),
            scale=alt.Scale(domain=[0, 85]),
        )
    )
    wrapped_label = "split(replace(datum.value, regexp('(.{6,}?) ', 'g'), '$1|'), '|')"
    header = partial(alt.Header, labelExpr=wrapped_label, labelLimit=120, labelFontSize=11)
    matrix = alt.layer(
        *_fan_layers(base, None, zero=True), width=min(112, 940 // regions - 44), height=76
    ).facet(
        row=alt.Row("origin:N", title="From", header=header(labelAngle=0, labelAlign="left")),
        column=alt.Column(
            "destination:N",
            title="To (moves a year, by age)",
            header=header(labelBaseline="bottom", labelPadding=28),
        ),
        spacing=8,
        title="Moves between regions",
    )
    return matrix.resolve_scale(y="independent")


def draw_backtest(data: Any, target: str) -> Any:
    horizon_axis = alt.X(
        "horizon:Q",
        title="Years ahead",
        axis=alt.Axis(tickMinStep=1, grid=False),
        scale=alt.Scale(zero=False),
    )
    base = alt.Chart(data).encode(
        horizon_axis, _value_axis("error", "Error of the median, %", zero=True)
    )
    colour, dash = _line_encodings("model")
    dots = base.mark_circle(opacity=1).encode(
        alt.Fill("model:N", scale=alt.Scale(range=_SERIES_COLOURS), legend=None),
        tooltip=["model:N", *_tooltips("error", "crps", "coverage")],
    )
    title = MEASURES.get(target, (target.replace("_", " ").capitalize(),))[0]
    return alt.layer(
        base.mark_line().encode(colour, dash), dots, title=title, height=200
    ).resolve_scale(fill="independent")


def draw_nowcast(data: Any, component: str) -> Any:
    base, unit = alt.Chart(data).encode(_year_axis("time")), "Events in the month or quarter"
    trend = (
        base.transform_filter("isValid(datum.trend)")
        .mark_line(color=RED)
        .encode(_value_axis("trend", unit))
    )
    turning_points = base.transform_filter("isValid(datum.turning_point)").mark_point(
        color=RED, size=90, shape="diamond"
    )
    layers = (
        *_fan_layers(base, unit),
        trend,
        turning_points.encode(_value_axis("trend", unit), tooltip="turning_point:N"),
    )
    return alt.layer(
        *layers, title=f"{component.replace('_', ' ').capitalize()}: counts and trend", height=260
    )


def draw_convergence(data: Any) -> Any:
    rhat = alt.X(
        "rhat:Q",
        title="R-hat of each parameter",
        scale=alt.Scale(zero=False, domainMin=0.99),
        axis=alt.Axis(tickCount=6),
    )
    names = alt.Y(
        "component:N", title=None, axis=alt.Axis(labelExpr="replace(datum.label, '_', ' ')")
    )
    dots = (
        alt.Chart(data)
        .mark_circle(color=BLUE, size=45)
        .encode(rhat, names, tooltip=["parameter:N", *_tooltips("rhat", "ess_bulk")])
    )
    limit = alt.Chart(data).transform_aggregate(rows="count()").transform_calculate(rhat="1.05")
    return alt.layer(
        dots,
        limit.mark_rule(color=RED, strokeDash=[4, 3]).encode(rhat),
        title="Convergence: left of the dashes is sound",
        height=150,
    )
