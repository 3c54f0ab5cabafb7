"""Paths for regions and areas, given net migration, the sex ratio and national rates by age."""

import numpy as np
import polars as pl
import pytest

import popproj
from five_regions import REGIONS, configure, take_steps, years_old
from helpers import FIVE_YEAR, SEXES, SINGLE, configuration, factor, given, problems_of, table
from popproj.steering.net_shifts import Migrants, solve_net_shifts

AREAS = {"A": [0], "C": [2], "E": [4], "North": [0, 1, 2], "South": [3, 4], "All": [0, 1, 2, 3, 4]}


def steer(folder, step=1, **scenario):
    return take_steps(configure(step=step, scenarios={"baseline": scenario}), folder)


def pool(step, component, area, sex=0):
    """An area's rates by age, as its events over its person-years."""
    exposure = step.expected.exposure[:, AREAS[area], sex]
    return np.average(step.rates.of(component)[:, AREAS[area], sex], axis=1, weights=exposure)


def net_migration(step, area):
    account = step.account
    net = account.immigration - account.emigration + account.internal_in - account.internal_out
    return net[:, AREAS[area]].sum(axis=(1, 2)) / step.context.base.step


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 5])
def test_paths_of_a_region_its_area_and_the_country_are_all_met(tmp_path, width):
    regions = {
        "A": {"tfr": {2020: 1.2}, "net_migration": {2020: -900}},
        "North": {"tfr": {2020: 1.5}, "net_migration": {2020: 400}},
        "E": {"net_migration": {2020: 150}},
    }
    national = {"tfr": {2020: 1.7}, "net_migration": {2020: 1000}}
    first, _ = steer(tmp_path, width, regions=regions, **national)
    for area, paths in {**regions, "All": national}.items():
        assert np.median(net_migration(first, area)) == pytest.approx(
            paths["net_migration"][2020], abs=0.3
        )
        if "tfr" in paths:
            tfr = pool(first, "fertility", area).sum(axis=1) * width
            assert np.median(tfr) == pytest.approx(paths["tfr"][2020], rel=2e-4)


@pytest.mark.slow
def test_a_table_of_paths_steers_its_areas_and_keeps_their_spread(tmp_path):
    (tmp_path / "paths.csv").write_text(
        "region,year,e0_male,net_migration\nSouth,2020,70,\nSouth,2022,74,\nC,2020,,300\nC,2021,,300"
    )
    free, steps = steer(tmp_path), steer(tmp_path, paths=tmp_path / "paths.csv")
    for step, wanted in zip(steps, (70, 72), strict=True):
        e0 = popproj.life_table(pool(step, "mortality", "South", 1), range(101)).ex[:, 0]
        assert np.median(e0) == pytest.approx(wanted, abs=0.002)
    before, after = (each[0].rates.of("mortality") for each in (free, steps))
    np.testing.assert_array_equal(after[:, :3], before[:, :3])
    np.testing.assert_array_equal(after[:, :, 0], before[:, :, 0])
    losses = net_migration(free[0], "C") - net_migration(steps[0], "C")
    assert np.median(net_migration(steps[0], "C")) == pytest.approx(300, abs=0.2)
    assert np.ptp(losses) < 0.01 * losses.mean()


def test_one_region_s_shift_is_the_root_of_its_quadratic():
    arrivals, departures, net = 120.0, 200.0, 500.0
    migrants = Migrants(np.array([[arrivals]]), np.array([[departures]]), np.zeros((1, 1, 1)))
    logs = solve_net_shifts(migrants, np.ones((1, 1)), np.array([[net - arrivals + departures]]))
    root = (net + np.sqrt(net**2 + 4 * arrivals * departures)) / (2 * arrivals)
    assert np.exp(logs).item() == pytest.approx(root, rel=1e-8)


@pytest.mark.parametrize("step", [1, 5])
def test_given_net_migration_may_be_negative(tmp_path, step):
    def net(region, age, **_):
        return {"20-24": -40, "65-69": 15}.get(age, 0) * (1 if region == "A" else -2)

    values = factor(net, region="AB", sex=SEXES, age=FIVE_YEAR)
    config = configuration(
        projection={"step": step, "end_year": 2020 + step}, net_migration=given(values)
    )
    [taken] = take_steps(config, tmp_path, range(1, 2))
    by_age = taken.account.by_age
    singles = (by_age["immigration"] - by_age["emigration"]).sum(axis=0)[0]
    found = np.add.reduceat(singles, np.arange(0, 90, 5) // step, axis=-1)
    np.testing.assert_allclose(found.ravel(), values["value"] * step, atol=1e-4)


@pytest.mark.parametrize(("step", "ratios"), [(1, [1.2, 1.18]), (5, [1.16, 1.1])])
def test_the_sex_ratio_at_birth_follows_its_path(tmp_path, step, ratios):
    config = configure(step=step, projection={"sex_ratio_at_birth": {2020: 1.2, 2025: 1.1}})
    births = np.array([each.account.births for each in take_steps(config, tmp_path)])
    found = births[..., 1] / births[..., 0]
    np.testing.assert_allclose(found, np.reshape(ratios, (2, 1, 1)) + 0 * found, rtol=1e-3)


def test_regions_keep_their_differences_around_national_rates(tmp_path):
    def births(age, year):
        return (0.02 + 0.001 * (year - 2020)) * (1 + (25 <= int(age) < 35))

    def deaths(age, sex):
        return 2e-5 * 1.1 ** years_old(age) * (1 + (sex == "male"))

    national = {
        "fertility": factor(births, age=SINGLE[15:50], year=[2020, 2021]),
        "mortality": factor(deaths, age=SINGLE, sex=SEXES),
    }
    step = take_steps(configure(national=national), tmp_path)[1]
    wanted = [births(age, 2021) * (15 <= age < 50) for age in range(101)]
    np.testing.assert_allclose(pool(step, "fertility", "All"), [wanted] * 5, rtol=1e-6, atol=1e-12)
    wanted = [deaths(age, "male") for age in SINGLE[:100]]
    np.testing.assert_allclose(pool(step, "mortality", "All", 1)[:, :100], [wanted] * 5, rtol=1e-6)
    for component in national:
        rates = step.rates.of(component)[:, :, 0, 30]
        np.testing.assert_allclose(rates / rates[:, 2:3], [[0.8, 0.9, 1, 1.1, 1.2]] * 5)


def paths(**columns):
    return {"scenarios": {"mine": {"paths": pl.DataFrame({"year": 2020} | columns)}}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scenarios": {"mine": {"regions": {"Nord": {"tfr": {2020: 2}}}}}}, "match is 'North'"),
        ({"scenarios": {"mine": {"regions": {"A": {"trf": {2020: 2}}}}}}, "match is 'tfr'"),
        ({"scenarios": {"mine": {"regions": ["A"]}}}, "[scenarios.mine.regions.NAME]"),
        (paths(region=["A", "Z"], tfr=[1.5, 1.6]), "row 2: 'Z' is neither a region nor an area"),
        (paths(region=["A", "B"], e0_male=[80, 800]), "from 10 to 130"),
        (paths(region=["South", "D", "E"], tfr=1.5), "tfr in 'South' is already fixed"),
        (paths(region=["A"], tfr=[None]), "it has no figures"),
        (
            paths(region=["C"], net_migration=[50])
            | {"housing": {"dwellings": table(6000, region="C", year=[2020, 2022])}},
            "its dwellings decide its migration",
        ),
        ({"national": {"fertility": factor(50, age=SINGLE[15:50])}}, "rates per 1,000"),
        ({"national": {"fertility": factor(0.1, age=["20-29"], year=[2020])}}, "year 2021"),
        ({"national": {"mortality": factor(0.1, age=["0+"], region=REGIONS)}}, "have no region"),
        ({"net_migration": given(5)}, "net_migration already gives immigration"),
        ({"projection": {"sex_ratio_at_birth": {2020: 105}}}, "sex_ratio_at_birth"),
    ],
)
def test_check_refuses(options, words):
    assert words in "\n".join(map(str, problems_of(configure(**options))))


def test_net_migration_without_ages_is_refused():
    config = configuration(net_migration=given(table(-5, "value", region="AB")))
    assert "not split by sex, age" in str(problems_of(config)[0])
