"""Gross flows are taken to a wanted net, and moves between regions always cancel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import kl_div

from popproj.accounts.gross_flows import RecordedCells, fit_flows, net_multiplier, net_of

FLOWS = ("immigration", "emigration", "internal_in", "internal_out")
SIZES = st.floats(1e-3, 1e6)


@given(SIZES, SIZES, st.floats(-1e6, 1e6))
def test_the_multiplier_gives_the_net(arrivals, departures, net):
    k = net_multiplier(*np.array([[arrivals], [departures], [net]]))[0]
    assert k > 0
    assert arrivals * k - departures / k == pytest.approx(net, abs=1e-9 * (arrivals + departures))


def test_the_flows_are_the_nearest_in_entropy():
    guess, net = np.array([30.0, 50.0]), 45.0
    direct = minimize(lambda out: kl_div([out[0] + net, out[0]], guess).sum(), [20.0], tol=1e-12)
    guesses = {name: np.full((1, 1, 1, 1), size) for name, size in zip(FLOWS, guess, strict=False)}
    fitted = fit_flows(guesses, np.full((1, 1, 1, 1), net), {}, None)
    assert fitted["emigration"].item() == pytest.approx(direct.x[0], rel=1e-5)


@pytest.mark.parametrize("regions", [2, 3, 12])
@pytest.mark.parametrize("has_pairs", [False, True])
def test_moves_cancel_and_meet_the_net(regions, has_pairs):
    rng, shape = np.random.default_rng(regions), (3, regions, 2, 7)
    guesses = {name: rng.uniform(20, 60, shape) for name in FLOWS}
    pairs = rng.uniform(1, 9, (3, regions, regions)) * (1 - np.eye(regions)) if has_pairs else None
    net = rng.normal(5, 20, shape)
    fitted = fit_flows(guesses, net, {}, pairs)
    np.testing.assert_allclose(net_of(fitted), net, atol=0.01)
    np.testing.assert_allclose(fitted["internal_in"].sum(1), fitted["internal_out"].sum(1))
    if regions == 2:
        np.testing.assert_allclose(fitted["internal_in"], fitted["internal_out"][:, ::-1])


def test_recorded_totals_are_kept_where_the_net_disagrees():
    rng, shape = np.random.default_rng(0), (2, 3, 2, 6)
    guesses = {name: rng.uniform(20, 60, shape) for name in FLOWS[:2]}
    cells = RecordedCells(np.array([0, 4]), False, np.ones((2, 3), dtype=bool))
    totals = {name: (cells, cells.totals(counts)) for name, counts in guesses.items()}
    fitted = fit_flows(guesses, rng.normal(10, 10, shape), totals, None)
    for name, counts in guesses.items():
        for ages in (slice(4), slice(4, None)):
            np.testing.assert_allclose(
                fitted[name][..., ages].sum((2, 3)), counts[..., ages].sum((2, 3))
            )
