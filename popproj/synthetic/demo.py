"""The demo: writes the synthetic country's inputs as a template, and projects it."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from popproj.errors import refuse
from popproj.execution.progress import Progress
from popproj.store.destination import check_destination
from popproj.store.results import Results
from popproj.synthetic.country import BASE_YEAR, synthetic_country
from popproj.synthetic.outlines import write_outlines
from popproj.tables.saving import write_together, writing_to
from popproj.workflow.run import run

_CONFIG = f"""\
# A synthetic country: its tables were drawn from known rates, and describe no real place.
# For a real one, replace the tables, then:  popproj run projection.toml --out results

[projection]
base_year = {BASE_YEAR}
end_year = {BASE_YEAR + 25}
stock_date = "01-01"  # the day of each year to which population.csv refers
trajectories = 200  # a quick look; 1000 is the default
seed = 1

[data]  # paths are relative to this file
population = "population.csv"
births = "births.csv"
deaths = "deaths.csv"
immigration = "immigration.csv"
emigration = "emigration.csv"
internal_migration = "internal_migration.csv"
# With only totals of moves between regions, give internal_in and internal_out instead.
# A census table: {{ path = "census.csv", kind = "transitions", interval = 5, age_at = "end" }}

[sampling]  # a quick look; remove this section for figures that will be published
chains = 2
min_draws = 150
target_rhat = 1.04
target_ess = 150

# To use your own assumption for a component:
# [fertility]
# model = "given"
# values = 1.7
"""
_MAPS = """
[results]
boundaries = { path = "regions.geojson", key = "region" }  # for the report's maps
"""


def demo(
    out: str | PathLike[str] = "popproj-demo",
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    resume: bool = False,
) -> Results:
    """Project a synthetic country, and write its input files as a template for your own.

    Parameters
    ----------
    out
        The folder for the tables, `projection.toml`, the results and the report. Input files that
        you have edited there are never replaced.
    overrides
        Settings to change, such as `{"trajectories": 100, "mortality.model": "lee_carter"}`. A key
        with no dot is in `[projection]`.
    overwrite
        Whether earlier results in `out` may be replaced.
    progress
        `True` shows how far the work is. It may also be a function of the stage, the amount done
        and the total. By default nothing is printed.
    resume
        Whether to take up work that was stopped in `out`.

    Returns
    -------
    results
        The `Results`.

    Examples
    --------
    >>> import popproj
    >>> settings = {"trajectories": 10, "end_year": 2030, "workers": 0, "results.report": False}
    >>> results = popproj.demo("first-look", overrides=settings)
    >>> results.sql("SELECT DISTINCT region FROM population ORDER BY region")["region"].to_list()
    ['Capital', 'Coast', 'Highlands', 'Islands']
    """
    folder = Path(out)
    check_destination(folder, overwrite or resume)
    files = {f"{name}.csv": table.write_csv() for name, table in synthetic_country().tables.items()}
    files |= {"regions.geojson": write_outlines(), "projection.toml": _CONFIG + _MAPS}
    with writing_to(folder):
        absent = [name for name in files if not (folder / name).exists()]
        for name, text in files.items():
            # The template invites editing, so --overwrite covers the results alone.
            # That of version 0.2 had no maps.
            unedited = (text.encode(), text.removesuffix(_MAPS).encode())
            if name not in absent and (folder / name).read_bytes() not in unedited:
                fault = "the demo would replace this file, which differs from its own"
                raise refuse(str(folder / name), fault, "Choose another folder with --out")
    if absent:
        with write_together(folder) as partial:
            for name in absent:
                (partial / name).write_bytes(files[name].encode())
    return run(
        folder / "projection.toml",
        folder,
        overrides=overrides,
        overwrite=overwrite,
        progress=progress,
        resume=resume,
    )
