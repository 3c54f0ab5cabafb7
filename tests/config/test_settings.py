"""Overrides, and settings that stand for others."""

import pytest

import popproj
from popproj.config.loading import load_config
from popproj.config.sections import year_fraction

LEAST = {"projection": {"base_year": 2020, "end_year": 2030}, "data": {"population": "a.csv"}}


def test_an_override_has_a_dotted_key_or_belongs_to_the_projection():
    config = load_config(LEAST, {"seed": 7, "sampling.chains": 3, "data.population.sheet": "B"})
    assert (config.projection.seed, config.sampling.chains) == (7, 3)
    assert (config.data["population"].path.name, config.data["population"].sheet) == ("a.csv", "B")
    assert LEAST["data"] == {"population": "a.csv"}


def test_net_migration_stands_for_both_international_flows():
    data = load_config(LEAST, {"data.net_migration": "net.csv"}).data
    assert [data[name].net for name in ("immigration", "emigration")] == [True, True]
    with pytest.raises(popproj.InputError, match="net_migration already gives emigration"):
        load_config(LEAST, {"data.net_migration": "net.csv", "data.emigration": "out.csv"})


@pytest.mark.parametrize(
    ("day", "fraction"), [("01-01", 0), ("06-30", 0.5), ("07-01", 0.5), ("12-31", 1)]
)
def test_a_date_is_a_fraction_of_the_year(day, fraction):
    assert year_fraction(day) == fraction
