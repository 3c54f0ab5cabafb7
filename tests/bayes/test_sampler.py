"""The toolkit against numerical integration, dense algebra, plain NUTS and closed forms."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from popproj.bayes import (
    HalfNormal,
    Model,
    Normal,
    Term,
    autoregressive,
    damped_trend,
    drift,
    independent,
    random_walk,
    sample,
    smooth,
)
from popproj.bayes.gaussian.linearisation import Linearisation
from popproj.bayes.model.design import Design
from popproj.bayes.predictive.cell_noise import draw_cell_noise
from popproj.bayes.samplers import hmc
from popproj.plugin import Events, Sampling

pytestmark = pytest.mark.usefixtures("unoptimised_jax")
QUICK = Sampling(chains=2, min_draws=500, max_draws=500)


def events_of(counts, exposure, **labels):
    counts = np.array(counts, dtype=float)
    labels = {name: tuple(levels) for name, levels in labels.items()}
    return Events(
        "deaths", labels, counts, np.broadcast_to(np.array(exposure, dtype=float), counts.shape)
    )


@pytest.mark.slow
def test_three_sparse_cells_agree_with_numerical_integration():
    counts, exposure = np.array([0, 0, 1]), np.array([40, 0, 12])
    model = Model([], sd_cell=HalfNormal(1), intercept=Normal(-4, 2))
    posterior = sample(model, events_of(counts, exposure, year=[1, 2, 3]), Sampling(min_draws=1500))

    level, sd, noise = np.meshgrid(
        np.linspace(-14, 4, 180), np.arange(0.01, 5, 0.02), np.linspace(-5, 5, 81), indexing="ij"
    )
    rate, weight = np.exp(level + sd * noise), stats.norm.pdf(noise)
    first, third = (stats.poisson.pmf(counts[i], exposure[i] * rate) * weight for i in (0, 2))
    joint = (
        (stats.norm.pdf(level, -4, 2) * stats.norm.pdf(sd))
        * first.sum(axis=-1, keepdims=True)
        * third
    )
    joint /= joint.sum()
    assert posterior.draws()["sd_cell"].mean() == pytest.approx((joint * sd).sum(), abs=0.04)
    log_rates = np.log(posterior.fitted(range(1500), seed=1).values[:, 2])
    mean = (joint * np.log(rate)).sum()
    assert log_rates.mean() == pytest.approx(mean, abs=0.08)
    assert log_rates.std() == pytest.approx(
        np.sqrt((joint * (np.log(rate) - mean) ** 2).sum()), rel=0.08
    )


@pytest.mark.slow
def test_a_bilinear_model_agrees_with_plain_nuts():
    """The reference spells the model out afresh, in non-centred form."""
    rng, shape = np.random.default_rng(0), (6, 3, 4)
    exposure = np.full(shape, 150.0)
    truth = (
        -3
        + 0.4 * rng.normal(size=(1, 3, 1))
        - 0.2 * np.arange(6)[:, None, None] * np.array([0.5, 1, 1.2, 1.3])
    )
    counts = rng.poisson(exposure * np.exp(truth + 0.2 * rng.normal(size=shape)))
    index = random_walk(HalfNormal(0.3)).centred("equal")
    model = Model(
        [
            Term("region", region=independent(HalfNormal(0.5))),
            Term("time", year=index, loading=Term("pace", age=independent(0.4).centred("equal"))),
        ],
        sd_cell=HalfNormal(0.3),
        intercept=Normal(-3, 1),
    )
    table = events_of(counts, exposure, year=range(6), region="ABC", age=["0", "1", "2", "3"])
    posterior = sample(model, table, Sampling(min_draws=1000))

    def unpack(x):
        sd_cell, sd_region, sd_time = jnp.exp(x[:3])
        walk, pace = sd_time * jnp.cumsum(x[7:13]), 0.4 * x[13:17]
        bilinear = (walk - walk.mean())[:, None, None] * (1 + pace - pace.mean())
        return -3 + x[3] + sd_region * x[4:7, None] + bilinear + sd_cell * x[17:].reshape(shape)

    def log_density(x):
        z = unpack(x)
        scales = jnp.sum(x[:3] - (jnp.exp(x[:3]) / jnp.array([0.3, 0.5, 0.3])) ** 2 / 2)
        return scales - jnp.sum(x[3:] ** 2) / 2 + jnp.sum(counts * z - exposure * jnp.exp(z))

    with jax.enable_x64(True):
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.9)
        (state, tuned), _ = warm_up.run(
            jax.random.key(0), jnp.zeros(17 + counts.size).at[:3].set(-1.5), 600
        )
        kernel = blackjax.nuts(log_density, **tuned).step

        def step(state, key):
            state, _ = kernel(key, state)
            return state, (jnp.exp(state.position[:3]), unpack(state.position))

        scales, log_rates = map(
            np.asarray, jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 6000))[1]
        )
    pairs = (
        (posterior.draws().to_numpy(), scales),
        (np.log(posterior.fitted(range(2000), 1).values), log_rates),
    )
    for ours, theirs in pairs:
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.15 * theirs.std(axis=0)).all()
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.12)


def test_the_equations_equal_those_of_the_dense_design_matrix():
    rng = np.random.default_rng(1)
    ages = [str(age) for age in range(9)]
    table = events_of(
        rng.poisson(5, (7, 3, 2, 9)), 100, year=range(7), region="ABC", sex="fm", age=ages
    )
    curve = smooth(1.0, 3).at((0, 3, 8)).centred()
    terms = [
        Term("region_age_time", region=independent(), age=curve, year=random_walk().at(3)),
        Term("sex_age", sex=independent().centred("equal"), age=independent()),
        Term(
            "time",
            year=drift(Normal(0.1, 1)) + random_walk(),
            loading=Term("pace", region=independent(), age=curve),
        ),
    ]
    design = Design(Model(terms), table)
    shared, local = (rng.normal(size=part.shape) for part in design.zeros())
    here = np.concatenate([shared, local.ravel()])

    def predict(x):
        return design.predict(x[: len(shared)], x[len(shared) :].reshape(local.shape)).ravel()

    matrix = np.transpose(
        [(predict(here + unit) - predict(here - unit)) / 2 for unit in np.eye(len(here))]
    )
    weights, scores = rng.random((2, *table.counts.shape))
    linearisation = Linearisation(design, shared, local)
    arrow, dense, q = (
        linearisation.equations(weights, scores),
        matrix.T * weights.ravel() @ matrix,
        len(shared),
    )
    np.testing.assert_allclose(arrow.shared, dense[:q, :q], atol=1e-9)
    np.testing.assert_allclose(arrow.cross.reshape(-1, q), dense[q:, :q], atol=1e-9)
    np.testing.assert_allclose(
        arrow.local[-1], dense[-local.shape[1] :, -local.shape[1] :], atol=1e-9
    )
    np.testing.assert_allclose(
        np.append(arrow.shared_score, arrow.local_score), scores.ravel() @ matrix, atol=1e-9
    )
    offset = np.broadcast_to(linearisation.offset, weights.shape).ravel()
    np.testing.assert_allclose(offset + matrix @ here, predict(here), atol=1e-9)


def exact_series(prior, years, log_rates, **options):
    """Counts so large that the log rates are as good as observed."""
    table = events_of(1e9 * np.exp(log_rates), 1e9, year=years)
    return sample(Model([Term("time", year=prior)], sd_cell=1e-4, **options), table, QUICK)


def future(posterior, years):
    return np.log(posterior.forecast(range(4000), years, seed=1).values)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [random_walk(0.1), random_walk(0.1).centred("equal"), random_walk(0.1).at(3)]
)
def test_a_random_walk_goes_on_from_its_last_value(prior):
    paths = future(exact_series(prior, range(2005, 2009), np.linspace(-3, -2.7, 4)), [2009, 2030])
    np.testing.assert_allclose(paths.mean(axis=0), -2.7, atol=0.03)
    np.testing.assert_allclose(paths.std(axis=0), 0.1 * np.sqrt([1, 22]), rtol=0.04)


@pytest.mark.slow
def test_an_autoregression_returns_to_its_mean():
    posterior = exact_series(
        autoregressive(0.1, 0.8), [2000, 2001], np.array([-3.0, -2.5]), intercept=Normal(-3, 1e-4)
    )
    paths, left = future(posterior, [2002, 2011]), 0.8 ** np.array([1, 10])
    np.testing.assert_allclose(paths.mean(axis=0), -3 + 0.5 * left, atol=0.01)
    np.testing.assert_allclose(
        paths.std(axis=0), 0.1 * np.sqrt((1 - left**2) / (1 - 0.64)), rtol=0.04
    )


@pytest.mark.slow
def test_a_damped_trend_levels_off_and_a_drift_does_not():
    years, line = range(2000, 2010), -3 - 0.02 * np.arange(10)
    damped = future(exact_series(damped_trend(0.02, 0.8), years, line), [2060]).mean()
    assert damped == pytest.approx(line[-1] - 0.02 / -np.log(0.8), abs=0.025)
    steady = (drift(Normal(-0.01, 0.1)) + random_walk(0.001)).centred("equal")
    assert future(exact_series(steady, years, line), [2060]).mean() == pytest.approx(
        -3 - 0.02 * 60, abs=0.005
    )


@pytest.mark.slow
def test_a_year_asked_for_alone_has_the_same_draws_as_among_all_years():
    posterior = exact_series(random_walk(0.1), range(2005, 2009), np.full(4, -3.0))
    np.testing.assert_allclose(
        future(posterior, [2030])[:, 0], future(posterior, range(2009, 2041))[:, 21]
    )


@pytest.mark.slow
def test_time_runs_by_the_calendar_when_years_are_absent():
    years = np.array([2001, 2002, 2003, 2006, 2007])
    posterior = exact_series(
        drift(Normal(0, 1)) + random_walk(0.001), years.tolist(), -3 - 0.1 * (years - 2001)
    )
    assert future(posterior, [2011]).mean() == pytest.approx(-4, abs=0.005)


@pytest.mark.slow
def test_chains_and_rounds_share_one_compilation_and_leave_jax_as_it_was(monkeypatch):
    traces, log_density = [], hmc._log_density
    monkeypatch.setattr(hmc, "_log_density", lambda *parts: traces.append(1) or log_density(*parts))
    table = events_of(np.arange(23), 100, year=range(23))
    sample(Model([]), table, Sampling(chains=3, min_draws=20, max_draws=80, target_ess=10**6))
    assert len(traces) == 1
    assert jnp.zeros(1).dtype == np.float32


@pytest.mark.slow
def test_a_redistributing_term_leaves_the_total_alone():
    counts = np.random.default_rng(2).lognormal(14, 0.5, (6, 4))
    table = events_of(counts, [1e8, 2e8, 3e8, 4e8], year=range(6), age=["0", "1", "2", "3"])
    terms = [Term("age_time", age=independent(), year=random_walk(0.5))]
    rates = (
        sample(Model(terms, 1e-4, redistributing=["age_time"]), table, QUICK)
        .forecast(range(200), [30], 1)
        .values
    )
    np.testing.assert_allclose(rates @ table.exposure[0], counts[-1].sum(), rtol=0.005)
    assert np.log(rates).std(axis=0).min() > 1


@pytest.mark.parametrize("sd", [0.1, 0.29, 0.3, 1.5])
@pytest.mark.parametrize(("count", "expected"), [(0, 0.5), (0, 10), (3, 1), (20, 5), (200, 100)])
def test_a_cells_noise_is_drawn_from_its_posterior_by_quadrature(sd, count, expected):
    grid, levels = np.linspace(-12, 12, 20_001), [0.025, 0.1, 0.5, 0.9, 0.975]
    heights = sd * count * grid - expected * np.exp(sd * grid) - grid**2 / 2
    cumulative = np.exp(heights - heights.max()).cumsum()
    cells = (np.full(100_000, float(value)) for value in (count, expected))
    quantiles = np.quantile(draw_cell_noise(*cells, sd, np.random.default_rng(0)), levels)
    assert np.interp(quantiles, grid, cumulative / cumulative[-1]) == pytest.approx(
        levels, abs=0.006
    )
