"""Warnings as they are shown."""

from popproj.tables.printing import join_approximate


def test_approximate_fits_are_joined_but_a_scenarios_own_keeps_its_name():
    first, second = (f"APPROXIMATE: {name} was fitted quickly." for name in ("births", "deaths"))
    of_scenario = f"{second} This is in scenario 'low'."
    assert join_approximate([first, "Other.", second, of_scenario]) == [
        "Other.",
        of_scenario,
        "APPROXIMATE: births and deaths were fitted quickly.",
    ]
