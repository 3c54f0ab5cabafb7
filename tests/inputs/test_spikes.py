"""Exceptional years of migration that nobody has marked, and the sexes of migrants' children."""

import numpy as np
import pytest

from helpers import FIVE_YEAR, SEXES, configuration, table
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs

YEARS = range(2008, 2020)
NOISE = dict(zip(YEARS, np.random.default_rng(0).lognormal(0, 0.08, len(YEARS)), strict=True))
REGIONS = "ABCDEFG"


def inputs_of(factors, size=1000, entry=(), **sections):
    def count(region, year):
        return round(size * NOISE[year] * factors.get((year, region), factors.get(year, 1)))

    data = {
        "exposure": table(1e5, region=REGIONS, year=YEARS),
        "immigration": {"path": table(count, region=REGIONS, year=YEARS), **dict(entry)},
    }
    config = {"projection": {"base_year": 2020, "end_year": 2021}, "data": data, **sections}
    return load_inputs(load_config(config), project=False)


def masked(inputs):
    [history] = inputs.histories_for("immigration")
    unknown = np.isnan(history.events("immigration").counts)
    return {YEARS[year]: int(row.sum()) for year, row in enumerate(unknown) if row.any()}


@pytest.mark.parametrize(
    ("factors", "size", "regions"),
    [
        ({}, 1000, {}),
        ({2019: 3}, 1000, {2019: 7}),
        ({2014: 0.3}, 1000, {2014: 7}),
        ({(2019, "C"): 10}, 1000, {2019: 1}),
        ({2018: 3, 2019: 3}, 1000, {}),
        ({year: 1.6 ** (year - 2008) for year in YEARS}, 1000, {}),
        ({(2019, "C"): 3}, 2, {}),
    ],
)
def test_only_lone_years_far_off_the_course_are_left_out_with_a_warning(factors, size, regions):
    inputs = inputs_of(factors, size)
    assert masked(inputs) == regions
    assert any("far from the years around it" in text for text in inputs.warnings) == bool(regions)


@pytest.mark.parametrize(
    "options",
    [
        {"entry": {"breaks": [2019]}},
        {"immigration": {"model": "bryant_nissen"}},
        {"immigration": {"priors": {"sd_time_noise": 0.5}}},
    ],
)
def test_a_break_a_published_model_or_the_users_own_prior_keeps_the_year(options):
    assert masked(inputs_of({2019: 3}, **options)) == {}


@pytest.mark.parametrize("women", [0, 20, 500, 2000])
def test_totals_by_sex_are_kept_and_their_children_are_balanced(women):
    cells = {"region": ["A"], "sex": SEXES}
    totals = table(lambda sex, **_: 2000 if sex == "male" else women, **cells, year=[2019])
    config = configuration(
        table(1000, **cells, age=FIVE_YEAR, year=[2019, 2020]),
        data={"immigration": {"path": totals, "schedule": "standard"}},
        projection={"reconcile": False},
    )
    counts = (
        load_inputs(load_config(config), project=True).history.events("immigration").counts[0, 0]
    )
    assert counts.sum(axis=1) == pytest.approx([women, 2000])
    assert counts[0, :3] == pytest.approx(counts[1, :3])
    assert counts.min() >= 0
    assert (counts[:, :3].sum() > 0) == (women > 0)
