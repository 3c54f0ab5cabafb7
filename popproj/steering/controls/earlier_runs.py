"""Takes control totals from the results of an earlier run, trajectory by trajectory."""

import polars as pl

from popproj.config.control_section import EarlierRun
from popproj.config.sections import ProjectionSettings, year_fraction
from popproj.errors import listing, refuse, suggestion
from popproj.inputs.areas import Areas
from popproj.store.layout import ALL_REGIONS
from popproj.store.results import Results
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.table import ROW, Table


def read_earlier_run(
    earlier: EarlierRun,
    name: str,
    settings: ProjectionSettings,
    areas: Areas,
    groups: tuple[str, ...],
) -> tuple[Table, int]:
    """The run's figures for the key `name` of [control], and the years in each of its steps.

    They are by group if that run has the same `groups`.
    """
    results, source = Results(earlier.run), f"the run {earlier.run}"
    theirs = results.configuration["projection"]
    if year_fraction(theirs["stock_date"]) != year_fraction(settings.stock_date):
        fault = f"its stock date is {theirs['stock_date']}, and this run's is {settings.stock_date}"
        raise refuse(source, fault, "Give both runs the same stock_date")
    if name != "population" and theirs["step"] > settings.step:
        fault = f"its {name} are those of five-year steps, which annual steps cannot meet"
        raise refuse(source, fault, "Give both runs the same step")
    scenarios = results.sql("FROM scenarios")["scenario"].to_list()
    if earlier.scenario not in scenarios:
        fault = f"it has no scenario {earlier.scenario!r}"
        raise refuse(source, fault, suggestion(earlier.scenario, scenarios))
    names = _match_areas(earlier, name, results, areas, source)
    is_stock = name == "population"
    by_group = "subgroup, " * (bool(groups) and results.subgroups == groups)
    frame = results.sql(
        f"""SELECT trajectory, year, area AS region, {by_group}sex, {"age, " * is_stock}
            sum(weight * {"count" if is_stock else name}) AS count
        FROM scenario_{"population" if is_stock else "accounts"} JOIN areas USING (region)
        WHERE scenario = $scenario AND list_contains($areas, area) AND trajectory <= $last
        GROUP BY ALL""",
        {"scenario": earlier.scenario, "areas": list(names), "last": settings.trajectories},
    )
    frame = frame.with_columns(pl.col("region").replace(names), pl.lit(None, pl.UInt32).alias(ROW))
    if is_stock:
        ages = AgeGroups((*frame["age"].unique().sort(), AGE_LIMIT))
        frame = frame.with_columns(pl.col("age").replace_strict(ages.lower, ages.labels))
    return Table(source, frame, ""), theirs["step"]


def _match_areas(
    earlier: EarlierRun, name: str, results: Results, areas: Areas, source: str
) -> dict[str, str]:
    """Each of the earlier run's areas that is used, with its name in this run."""
    rows, known = results.sql("FROM areas"), areas.names
    theirs, regions = rows["area"].to_list(), rows["region"].unique(maintain_order=True).to_list()
    for area in (area for area in earlier.areas if area not in theirs):
        raise refuse(source, f"it has no area {area!r}", suggestion(area, theirs))
    names = {area: area for area in earlier.areas or regions}
    if len(regions) == 1 and regions[0] in names and regions[0] not in known:
        names = {regions[0]: ALL_REGIONS}
    if unknown := [repr(area) for area in names.values() if area not in known]:
        remedy = (
            "Add them to [results] hierarchy, or name the areas to use, as in "
            f'{name} = {{ run = "FOLDER", areas = ["{ALL_REGIONS}"] }}'
        )
        raise refuse(source, f"{listing(unknown)} is neither a region nor an area here", remedy)
    if name.startswith("internal"):
        sizes = (areas.weights(list(names.values())) > 0).sum(axis=1)
        for area, size in zip(names, sizes, strict=True):
            if size != theirs.count(area):
                fault = f"its {name} of {area!r} lack the moves between this run's regions there"
                raise refuse(source, fault, "Control the population instead")
    return names
