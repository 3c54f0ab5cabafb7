"""Net rates from tables of every shape, against sums by hand."""

import numpy as np
import pytest

from popproj.demography.history import History
from popproj.net_migration.past_rates import past_rates, regional_totals
from popproj.tables.events import Events

ABROAD = ("immigration", "emigration")


def events(name, counts, first, **options):
    counts = np.array(counts, dtype=float)
    years = range(first, 2020, options.get("interval", 1))[: len(counts)]
    places = ("origin", "destination") if counts.ndim == 3 else ("region",)
    labels = {"year": tuple(years), **dict.fromkeys(places, ("A", "B"))}
    exposure = np.full((len(counts), 2, 1)[: counts.ndim], 1000.0 * options.get("interval", 1))
    return Events(name, labels, counts, exposure, **options)


def rates_of(*tables, components=ABROAD):
    history = History(2020, 0.0, ("A", "B"), ("female",), {table.name: table for table in tables})
    return past_rates(history, components)


def test_moves_of_long_periods_are_added_to_each_of_their_years():
    moves = [[[np.nan, 50], [25, np.nan]], [[np.nan, 100], [25, np.nan]]]
    past = rates_of(
        events("immigration", [[10, 20]] * 7, 2013),
        events("emigration", [[4, 4]] * 7, 2013),
        events("internal_migration", moves, 2010, interval=5),
        components=(*ABROAD, "internal_migration"),
    )
    assert 1000 * past.net == pytest.approx(np.array([[1, 21]] * 2 + [[-9, 31]] * 5))
    assert (past.interval, past.international_interval) == (5, 1)


def test_years_before_a_break_are_left_out_and_those_after_a_table_are_unknown():
    past = rates_of(
        events("immigration", [[90, 90]] * 5 + [[10, 20]] * 5, 2010, breaks=(2015,)),
        events("emigration", [[4, 4]] * 8, 2010),
    )
    assert 1000 * past.net[:3] == pytest.approx(np.array([[6, 16]] * 3))
    assert np.isnan(past.net[3:]).all()
    assert len(past.net) == 5


def test_a_blank_cell_is_made_up_for_unless_it_is_most_of_the_total():
    counts = np.array([[30, 10], [30, np.nan], [np.nan, 10]])[:, None]
    labels = {"year": (1, 2, 3), "region": ("A",), "age": ("0-49", "50+")}
    totals = regional_totals(Events("emigration", labels, counts))
    assert totals[:, 0] == pytest.approx([40, 40, np.nan], nan_ok=True)
