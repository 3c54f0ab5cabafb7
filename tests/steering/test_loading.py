"""Steering that cannot be used is refused before any fitting."""

import pytest

from helpers import (
    SEXES,
    configuration,
    problems_of,
    table,
)


def changed(**change):
    return {"scenarios": {"mine": {"changes": [{"component": "mortality", "scale": 2} | change]}}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (changed(regions=["Aa"]), "nearest match is 'A'"),
        (changed(region="A"), "nearest match is 'regions'"),
        (changed(set=1), "either scale or set"),
        (changed(from_year=2050), "no year from 2050"),
        (changed(component="emigration"), "no forecast to scale"),
        ({"scenarios": {"mine": {"tfr": {2090: 1.5}}}}, "no year of tfr"),
        ({"control": {"population": table(1, year=[1999])}}, "no projected year"),
        (
            {"control": {"special_population": table(5000, region="A", sex=SEXES, age=["20"])}},
            "among 1,000",
        ),
    ],
)
def test_check_refuses(options, words):
    assert words in str(problems_of(configuration(**options))[0])
