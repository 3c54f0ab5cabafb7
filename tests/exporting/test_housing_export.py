"""The quantiles of households, participants and housing."""

import polars as pl
import pytest

import popproj
from five_regions import PEOPLE, configure
from helpers import factor

pytestmark = pytest.mark.slow


def test_households_participants_and_a_variant_s_housing_are_exported(tmp_path):
    dwellings = pl.DataFrame({"region": "C", "year": [2020, 2022], "count": [6000, 6404]})
    rates = {"headship": factor(0.5, age=["0+"]), "rates": {"=all": factor(2, age=["0+"])}}
    scenarios = {"plan": {"housing": {"dwellings": dwellings}}}
    results = popproj.run(configure(results=rates, scenarios=scenarios), tmp_path)
    files = popproj.export(results, form="parquet", round_to=10)
    tables = {path.stem: pl.read_parquet(path) for path in files}
    north = PEOPLE.filter(pl.col("region").is_in([*"ABC"]))["count"].sum()
    for name, wanted in (("households", north / 2), ("participants", 2 * north)):
        found = tables[name].filter(area="North", year=2020)["median"]
        assert found.to_list() == [round(wanted, -1)] * 2
    built = tables["housing"].filter(measure="dwellings", year=2022)
    assert built.select("scenario", "area", "median").rows() == [("plan", "C", 6400)]
    occupancy = tables["people_per_dwelling"].filter(year=2020)["median"].item()
    assert occupancy == pytest.approx(PEOPLE.filter(region="C")["count"].sum() / 6000)
