"""Countries of many regions, in which most pairs have no moves."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, configuration, given, history_of, scalar
from popproj.plugin import Forecast, Grid, PairList, SparseGrid, SparseMatrices, flow_totals

pytestmark = pytest.mark.slow

YEARS = tuple(range(2015, 2020))
AGES = ("0-19", "20-39", "40+")
UNBALANCED = """
WITH a AS (SELECT scenario, trajectory, year, region, sum(internal_out) AS leaving,
    sum(internal_in) AS arriving FROM scenario_accounts GROUP BY ALL),
o AS (SELECT scenario, trajectory, year, origin AS region, sum(count) AS sent
    FROM scenario_flows GROUP BY ALL),
d AS (SELECT scenario, trajectory, year, destination AS region, sum(count) AS received
    FROM scenario_flows GROUP BY ALL)
SELECT max(abs(leaving - coalesce(sent, 0)) + abs(arriving - coalesce(received, 0)))
FROM a LEFT JOIN o USING (scenario, trajectory, year, region)
    LEFT JOIN d USING (scenario, trajectory, year, region)"""
STEP = "(destination[2:]::INTEGER - origin[2:]::INTEGER + {0}) % {0}"


def names(count):
    return tuple(f"R{index:03}" for index in range(count))


def frame_of(values, **labels):
    grid = Grid(labels, np.broadcast_to(values, [*map(len, labels.values())]).astype(float))
    return grid.to_frame("count").with_columns(pl.col(pl.Enum).cast(pl.String))


def ring_of_flows(count):
    """Each region sends 20 a cell to the next and 5 to the one after, and 2% as many elsewhere."""
    rng, regions = np.random.default_rng(0), names(count)
    steps = (np.arange(count) - np.arange(count)[:, None]) % count
    means = np.select([steps == 0, steps == 1, steps == 2], [0, 20, 5], 0.5 / (count - 3))
    counts = rng.poisson(means[..., None, None], (len(YEARS), count, count, 2, len(AGES)))
    places = dict.fromkeys(("origin", "destination"), regions)
    return frame_of(counts, year=YEARS, **places, sex=tuple(SEXES), age=AGES).filter(
        pl.col("count") > 0
    )


def people(count, years=(2020,)):
    return frame_of(300, year=years, region=names(count), sex=tuple(SEXES), age=tuple(FIVE_YEAR))


@pytest.fixture(scope="module")
def ring():
    data = {"internal_migration": ring_of_flows(120)}
    settings = {"trajectories": 10, "chance": True, "end_year": 2022, "infer_migration": False}
    population = people(120, (*YEARS, 2020))
    return configuration(
        population, projection=settings, data=data, sampling={"method": "approximate"}
    )


def test_the_default_model_keeps_the_pairs_and_leaves_a_small_share_to_the_others(ring):
    results, flows = popproj.run(ring), ring["data"]["internal_migration"]
    assert scalar(results, UNBALANCED) == 0
    by_step = results.sql(
        f"SELECT sum(count) / 20 / 120 / 6 FROM flows "
        f"GROUP BY least({STEP.format(120)}, 3) ORDER BY 1"
    )
    assert by_step.to_series().to_list() == pytest.approx([0.5, 5, 20], rel=0.15, abs=0.2)
    unseen = """SELECT sum(count) / (SELECT sum(count) FROM flows)
        FROM flows ANTI JOIN history USING (origin, destination)"""
    # In truth 1.7% of next year's moves are between pairs that have had none.
    assert 0.01 < scalar(results, unseen) < 0.025
    stored = "SELECT count(*) FROM history WHERE table_name LIKE 'internal%'"
    assert scalar(results, stored) == flows.height


def test_a_forecast_of_sparse_flows_has_every_pair(ring):
    rates = popproj.fit(ring, "internal_migration", overrides={"trajectories": 2})
    pairs = "SELECT count(DISTINCT (origin, destination)) FROM predicted_counts"
    assert scalar(rates, pairs) == 120 * 119


def test_totals_among_many_regions_are_predicted_and_add_up_alike(ring):
    flows, data = ring["data"]["internal_migration"], {"population": ring["data"]["population"]}
    for name, place in (("internal_out", "origin"), ("internal_in", "destination")):
        data[name] = flows.group_by("year", "sex", "age", region=place).agg(pl.sum("count"))
    results = popproj.fit(ring | {"data": data}, "internal_migration")
    sums = results.sql(
        """SELECT sum(count) FILTER (origin IS NOT NULL) AS out,
            sum(count) FILTER (destination IS NOT NULL) AS into_
        FROM predicted_counts WHERE year < 2020 GROUP BY trajectory, year, sex, age"""
    )
    assert sums["out"].equals(sums["into_"])
    assert sums["out"].mean() == pytest.approx(120 * 25.5, rel=0.02)


def test_totals_are_the_sums_of_the_rows_and_a_blank_counts_as_expected():
    flows = ring_of_flows(8)
    is_blank = (
        (pl.col("year") == 2017) & (pl.col("origin") == "R002") & (pl.col("destination") == "R003")
    )
    blanked = flows.with_columns(count=pl.when(~is_blank).then("count"))
    whole, imputed = (
        flow_totals(history_of("internal_migration", internal_migration=table)[0])
        for table in (flows, blanked)
    )
    for totals, place in ((whole.leaving, "origin"), (whole.arriving, "destination")):
        sums = flows.group_by("year", place, "sex", "age").agg(pl.sum("count")).sort(pl.all())
        assert totals.counts.ravel().tolist() == sums["count"].to_list()
    hidden = flows.filter(is_blank)["count"].sum()
    assert imputed.leaving.counts.sum() - whole.leaving.counts.sum() + hidden == pytest.approx(
        120, rel=0.2
    )


class Ring:
    """Each region's rate is 0.02 to the next, and 0.00001 to every region."""

    def fit(self, history, component, sampling):
        self.regions = history.regions
        return self

    def forecast(self, request):
        count = len(self.regions)
        pairs = PairList(count, np.arange(count), (np.arange(count) + 1) % count)
        matrices = SparseMatrices(pairs, np.full(count, 0.02), np.full(count, 1e-5), np.ones(count))
        places = dict.fromkeys(("origin", "destination"), self.regions)
        return Forecast([]).times(SparseGrid(places, matrices))


@pytest.mark.parametrize("chance", [False, True])
def test_flows_among_very_many_regions_add_up_and_are_stored_by_listed_pair(chance):
    count, size = 501, 300 * 2 * len(FIVE_YEAR)
    settings = {"trajectories": 2, "chance": chance, "end_year": 2022}
    scenarios = {"more": {"changes": [{"component": "internal_migration", "scale": 2}]}}
    config = configuration(
        people(count),
        projection=settings,
        internal_migration={"model": Ring()},
        scenarios=scenarios,
    )
    results = popproj.run(config | {"emigration": given(0)})
    assert scalar(results, UNBALANCED) < 1e-6
    assert scalar(results, "SELECT count(*) FROM _flows_values") == 2 * 2 * 2 * count
    shares = results.sql(
        f"SELECT sum(count) / {4 * count * size} FROM flows "
        f"GROUP BY {STEP.format(count)} = 1 ORDER BY 1"
    )
    assert shares.to_series().to_list() == pytest.approx([499e-5, 0.02001], rel=0.02)
    keys = "count(DISTINCT (trajectory, year, origin, destination))"
    assert (
        scalar(results, f"SELECT count(*) - {keys} + count_if(origin = destination) FROM flows")
        == 0
    )
