"""McDonald's methods: against the slides, numerical integration and simulated tables."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

import popproj
from helpers import DATA, FIVE_YEAR, SEXES, command, configuration, needs_data, table
from popproj import flows
from popproj.plugin import Sampling

MCDONALD = DATA / "mcdonald"


def long(matrix, diagonal=False):
    names = [f"R{number:02}" for number in range(len(matrix))]
    frame = table(0, origin=names, destination=names).with_columns(
        count=np.ravel(matrix).astype(float)
    )
    return frame.filter(diagonal | (pl.col("origin") != pl.col("destination"))).fill_nan(None)


def margins_of(frame, *strata):
    sides = (
        frame.group_by(*strata, region=place, maintain_order=True).agg(
            pl.col("count").sum().alias(name)
        )
        for place, name in (("origin", "internal_out"), ("destination", "internal_in"))
    )
    return next(sides).join(next(sides), on=[*strata, "region"], maintain_order="left")


@needs_data
@pytest.mark.parametrize(
    ("name", "keeps_diagonal", "deviance", "df", "residuals"),
    [
        (
            "britain_1966_1971",
            False,
            4.367,
            5,
            [-0.27, -1.38, 1.47, 0.81, 1.25, -1.71, -0.36, -0.56, 0.74, -0.47, 0.72, -0.44],
        ),
        ("northern_ireland_illness", False, 3.496, 1, [1.88, -1.88, -1.88, 1.88, 1.88, -1.88]),
        (
            "northern_ireland_illness",
            True,
            223.4,
            3,
            [7.31, -7.31, 4.22, 3.5, -7.08, -4.22, -10.37, 15.41],
        ),
        ("northern_ireland_no_illness", False, 18.32, 1, [4.29, -4.29, -4.29, 4.29, 4.29, -4.29]),
        (
            "northern_ireland_no_illness",
            True,
            814.1,
            3,
            [10.18, -10.18, 3.67, 12.44, -16.63, -3.67, -22.76, 29.19],
        ),
    ],
)
def test_the_slides_deviances_and_residuals(name, keeps_diagonal, deviance, df, residuals):
    zeros = [("Belfast", "Belfast")] * keeps_diagonal
    fit = flows.quasi_independence(MCDONALD / f"{name}.csv", diagonal=keeps_diagonal, zeros=zeros)
    assert (fit.deviance, fit.df) == (pytest.approx(deviance, rel=3e-4), df)
    np.testing.assert_allclose(fit.cells["adjusted_residual"], residuals, atol=0.011)


@pytest.mark.slow
@needs_data
def test_the_command_prints_json():
    answer = json.loads(command("flows", "qi", MCDONALD / "britain_1966_1971.csv", "--json").stdout)
    assert (round(answer["deviance"], 3), answer["df"], round(answer["p_value"], 2)) == (
        4.367,
        5,
        0.5,
    )


@needs_data
def test_worked_examples_of_proportional_fitting():
    for example in json.loads((DATA / "ipf_examples" / "ipf.json").read_text()):
        seed = long(example["seed"], diagonal=True)
        margins = margins_of(seed).with_columns(
            internal_out=pl.Series(example["row_totals"]),
            internal_in=pl.Series(example["column_totals"]),
        )
        found = flows.from_margins(margins, seed, diagonal=True).cells["count"]
        np.testing.assert_allclose(found, np.ravel(example["expected"]), atol=example["tolerance"])


def test_a_blank_cell_of_an_independent_table_is_predicted():
    matrix = np.outer([1, 2, 3, 4], [5, 6, 7, 8]).astype(float)
    matrix[0, 1] = np.nan
    fit = flows.quasi_independence(long(matrix))
    assert (fit.cells["fitted"][0], fit.df, fit.deviance) == (
        pytest.approx(6),
        4,
        pytest.approx(0, abs=1e-8),
    )


@pytest.mark.slow
def test_margins_that_disagree_are_reconciled_and_impossible_ones_refused():
    margins = pl.DataFrame(
        {"region": list("ABC"), "internal_out": [30, 30, 40], "internal_in": [40, 40, 30]}
    )
    fit = flows.from_margins(margins)
    assert fit.cells["count"].sum() == pytest.approx(105)
    assert "+5.00%" in fit.warnings[0]
    with pytest.raises(popproj.InputError, match="no table has these totals"):
        flows.from_margins(margins.with_columns(internal_out=pl.Series([90, 10, 10])))


def assert_keeps(estimate, margins, *strata):
    drawn = margins_of(estimate.draws, "trajectory", *strata).join(margins, on=[*strata, "region"])
    for side in ("internal_out", "internal_in"):
        np.testing.assert_allclose(drawn[side], drawn[f"{side}_right"], rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised_jax")
def test_the_three_by_three_posterior_agrees_with_numerical_integration():
    reported = np.array([[0, 18, 5], [11, 0, 9], [2, 6, 0]])
    start = np.array([[0, 14.0, 9], [8, 0, 10], [6, 9, 0]])
    fit = flows.estimate(
        [flows.Report(long(reported), flows.Scale(0.5, 0.4))],
        margins_of(long(start)),
        interaction=0.4,
        sampling=Sampling(target_ess=3000),
    )
    assert_keeps(fit, margins_of(long(start)))
    # All such tables are the start plus a multiple of one cycle, which is also the interaction.
    cycle = np.array([1, -1, -1, 1, 1, -1])
    tables = long(start)["count"].to_numpy() + np.linspace(-6, 8, 2002)[1:-1, None] * cycle
    logs, scores = np.log(tables), np.linspace(-5, 5, 201)[:, None]
    error = 0.5 * np.exp(0.4 * scores)
    misfit = ((logs - np.log(long(reported)["count"].to_numpy())) ** 2).sum(axis=1)
    height = logsumexp(-(scores**2) / 2 - 6 * np.log(error) - misfit / error**2 / 2, axis=0)
    weights = np.exp(height - (logs @ cycle) ** 2 / 6 / 0.4**2 / 2 - logs.sum(axis=1))
    first = fit.cells.row(0, named=True)
    below = weights.cumsum() / weights.sum()
    for name, level in (("q10", 0.1), ("median", 0.5), ("q90", 0.9)):
        assert np.interp(first[name], tables[:, 0], below) == pytest.approx(level, abs=0.025)


@pytest.mark.slow
@needs_data
@pytest.mark.usefixtures("unoptimised_jax")
def test_posteriors_move_from_independence_to_the_reports_as_the_prior_widens():
    path = MCDONALD / "britain_1966_1971.csv"
    cells = flows.quasi_independence(path).cells
    gap = (cells["count"] / cells["fitted"]).log()
    shares = []
    for interaction in (0.02, 0.1, 1.0):
        medians = flows.estimate([flows.Report(path, 0.1)], interaction=interaction).cells["median"]
        shares.append((medians / cells["fitted"]).log().dot(gap) / gap.dot(gap))
    assert shares[0] < 0.25 < shares[1] < 0.75 < 0.95 < shares[2]
    np.testing.assert_allclose(medians, cells["count"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("margin_error", [0.0, 0.03])
@pytest.mark.usefixtures("unoptimised_jax")
def test_intervals_are_calibrated_with_every_extension(margin_error):
    """Each stratum is a simulated table, with two sources, blanks and a contiguity effect."""
    rng, size, strata = np.random.default_rng(5), 6, 8
    borders = np.abs(np.subtract.outer(range(size), range(size))) == 1
    logs = (
        0.8 * borders + rng.normal(0, 0.3, (size, size)) + rng.normal(0, 0.3, (strata, size, size))
    )
    logs += rng.normal(2, 0.5, (strata, size, 1)) + rng.normal(2, 0.5, (strata, 1, size))

    def stacked(values):
        return pl.concat(
            long(np.exp(logs)).with_columns(health=pl.lit(f"h{place}"))
            for place, logs in enumerate(values)
        )

    def report(error, missing):
        noisy = np.where(rng.random(logs.shape) < missing, np.nan, rng.normal(logs, error))
        return flows.Report(stacked(noisy), error)

    truth = stacked(logs)
    margins = margins_of(truth, "health")
    margins = margins.with_columns(
        pl.col(side) * rng.lognormal(0, margin_error, margins.height)
        for side in ("internal_out", "internal_in")
    )
    fit = flows.estimate(
        [report(0.15, 0.4), report(0.4, 0.1)],
        margins,
        margin_error=margin_error,
        interaction=0.3,
        covariates=long(borders).rename({"count": "border"}),
        sampling=Sampling(chains=2, target_rhat=1.05, target_ess=150),
    )
    cells = fit.cells.join(truth, on=["health", "origin", "destination"])
    assert cells.select(pl.col("count").is_between("q10", "q90").mean()).item() == pytest.approx(
        0.8, abs=0.07
    )
    assert cells.select(pl.col("count").is_between("q025", "q975").mean()).item() == pytest.approx(
        0.95, abs=0.04
    )
    effect = fit.diagnostics.filter(parameter="effect_border").row(0, named=True)
    assert abs(effect["mean"] - 0.8) < 3 * effect["sd"] < 0.6
    if not margin_error:
        assert_keeps(fit, margins, "health")


@pytest.mark.slow
@needs_data
def test_koreas_hidden_table_from_its_margins_and_an_earlier_one():
    tables = pl.read_csv(DATA / "korea" / "internal_migration.csv")
    hidden, earlier = (tables.filter(year=year).drop("year") for year in (2020, 2015))
    margins, keys = margins_of(hidden), ["origin", "destination"]
    fit = flows.estimate(
        [flows.Report(earlier, years_earlier=5)],
        margins,
        covariates=DATA / "korea" / "contiguity.csv",
    )
    guesses = {
        "bayes": fit.cells.select(*keys, count="median"),
        "ipf": flows.from_margins(margins, earlier).cells,
        "qi": flows.from_margins(margins).cells,
    }
    errors = {
        name: hidden.join(guess, on=keys)
        .select((pl.col("count") - pl.col("count_right")).abs().sum() / pl.col("count").sum())
        .item()
        for name, guess in guesses.items()
    }
    coverage = (
        hidden.join(fit.cells, on=keys)
        .select(
            pl.col("count").is_between(*bounds).mean().alias(bounds[0])
            for bounds in (("q10", "q90"), ("q025", "q975"))
        )
        .row(0)
    )
    print(errors, coverage)
    assert fit.warnings == []
    assert errors["bayes"] < 1.1 * errors["ipf"] < errors["qi"] / 4
    assert coverage == pytest.approx((0.8, 0.95), abs=0.08)


@pytest.mark.slow
def test_an_old_census_and_annual_totals_give_uncertain_annual_flows(tmp_path):
    regions = list("ABCD")
    cells = {"region": regions, "sex": SEXES, "age": FIVE_YEAR}
    totals = {
        name: table(size, **cells, year=range(2015, 2020))
        for name, size in (("internal_out", 100), ("internal_in", 103))
    }
    people = table(10_000, **cells, year=range(2015, 2021))

    def spread(census_size):
        census = table(
            lambda origin, destination, **_: (
                census_size * (8 if {origin, destination} in ({"A", "B"}, {"C", "D"}) else 1)
            ),
            origin=regions,
            destination=regions,
            year=[2001],
        ).filter(pl.col("origin") != pl.col("destination"))
        entry = {"path": census, "kind": "transitions", "interval": 5}
        config = configuration(
            people,
            projection={"trajectories": 200},
            sampling={"method": "approximate"},
            data=totals | {"internal_migration": entry},
        )
        results = popproj.run(config, tmp_path, overwrite=True)
        assert any(
            "arrivals are scaled" in warning and "%) in all" in warning
            for warning in results.warnings
        )
        return (
            results.sql("""SELECT median(count), stddev(ln(count)) FROM flows WHERE origin = 'A'
                              GROUP BY destination ORDER BY destination""")
            .to_numpy()
            .T
        )

    (medians, large), (_, small) = spread(10_000), spread(5)
    np.testing.assert_allclose(medians, [2880, 360, 360], rtol=0.08)
    assert 0.07 < large[1] < small[1] / 1.5
