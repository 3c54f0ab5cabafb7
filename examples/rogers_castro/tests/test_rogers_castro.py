import numpy as np
import pytest
from popproj_rogers_castro import AGES, PRIORS, RogersCastro, schedule

from popproj.plugin import Events, History, Sampling
from popproj.testing import parametrize_with_checks

pytestmark = pytest.mark.slow


@parametrize_with_checks(RogersCastro(), "internal_migration")
def test_the_contract(check):
    check()


def test_a_known_schedule_is_recovered_from_five_year_groups():
    truth = {name: np.array([median]) for name, (median, _) in PRIORS.items()}
    rates = schedule(truth | {"peak_age": np.array([23.0]), "height": np.array([0.05])})[0]
    counts = np.random.default_rng(0).poisson(1e5 * rates[:80].reshape(16, 5).mean(axis=1), (6, 16))
    labels = {"year": tuple(range(6)), "age": tuple(f"{age}-{age + 4}" for age in range(0, 80, 5))}
    events = Events("emigration", labels, counts.astype(float), np.full(counts.shape, 1e5))
    history = History(6, 0.0, (), ("female", "male"), {"emigration": events})
    fit = RogersCastro().fit(
        history, "emigration", Sampling(chains=2, max_draws=250, method="approximate")
    )
    found = schedule(fit.samples.values).mean(axis=0)[0]
    np.testing.assert_allclose(found[AGES < 80], rates[AGES < 80], rtol=0.15)
