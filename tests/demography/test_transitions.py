"""From a census's transitions to rates of moving."""

import numpy as np

from popproj.demography.transitions import moves_per_person, quasi_independent, transition_shares


def test_two_regions_transitions_invert_in_closed_form():
    out, back = 0.3, 0.1
    total = out + back
    shares = np.array([[0, out], [back, 0]]) / total * (1 - np.exp(-total))
    np.testing.assert_allclose(moves_per_person(shares), [[0, out], [back, 0]], atol=1e-6)


def test_a_flow_of_zero_gets_no_negative_rate():
    shares = np.array([[0, 0.1, 0], [0.05, 0, 0.1], [0.02, 0.1, 0]])
    moves = moves_per_person(shares)
    assert moves.min() == 0
    np.testing.assert_allclose(transition_shares(moves)[shares > 0], shares[shares > 0], atol=1e-5)


def test_quasi_independent_flows_are_recovered_from_their_totals():
    flows = np.outer([5, 3, 2, 1], [1, 4, 2, 3]) * (1 - np.eye(4))
    np.testing.assert_allclose(
        quasi_independent(flows.sum(axis=1), flows.sum(axis=0)), flows, atol=1e-6
    )
