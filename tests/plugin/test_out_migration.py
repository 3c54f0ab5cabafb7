"""What a model of internal migration needs if it forecasts only who leaves."""

import numpy as np

from helpers import SEXES, factor
from popproj.plugin import (
    Events,
    Forecast,
    History,
    Request,
    departures,
    flow_totals,
    with_destinations,
)

REGIONS = ("A", "B", "C")
MOVES = np.array([[[7, 29.5, 9.5], [4.5, 7, 4.5], [0.5, 2.5, 7]]])
LABELS = {"year": (2019,), "origin": REGIONS, "destination": REGIONS}
FLOWS = Events("internal_migration", LABELS, MOVES, np.full((1, 3, 1), 100.0))
HISTORY = History(2020, 0, REGIONS, SEXES, {"internal_migration": FLOWS})


class Leaving:
    def forecast(self, request):
        return Forecast([factor(0.1, region=REGIONS)])


def test_departures_leave_out_moves_within_a_region():
    events = departures(HISTORY)
    assert events.labels == {"year": (2019,), "region": REGIONS}
    np.testing.assert_array_equal(events.counts / events.exposure, [[0.39, 0.09, 0.03]])


def test_those_who_leave_go_where_movers_have_gone():
    request = Request("internal_migration", range(1, 2), (2020,), 1)
    leaving, shares = with_destinations(Leaving(), HISTORY).forecast(request).factors
    assert leaving.columns == ["origin", "value"]
    # Each pair's count has a half added to it.
    np.testing.assert_allclose(shares["value"], [0, 0.75, 0.25, 0.5, 0, 0.5, 0.25, 0.75, 0])


def test_departures_keep_a_blank_flow_unknown_where_flow_totals_fill_it_in():
    counts = np.concatenate([MOVES, MOVES])
    counts[1, 0, 1] = np.nan
    flows = Events("internal_migration", LABELS | {"year": (2018, 2019)}, counts)
    history = History(2020, 0, REGIONS, SEXES, {"internal_migration": flows})
    np.testing.assert_array_equal(departures(history).counts[1], [np.nan, 9, 3])
    np.testing.assert_allclose(flow_totals(history).leaving.counts[1], [39, 9, 3])
