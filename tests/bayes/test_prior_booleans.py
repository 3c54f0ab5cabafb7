"""A prior that is written as text takes no boolean for a number."""

import pytest

from popproj.bayes.model.prior_parser import parse_prior


@pytest.mark.parametrize("text", ["HalfNormal(True)", "random_walk(sd=True)"])
def test_a_boolean_is_refused(text):
    with pytest.raises(ValueError, match="Replace True by a number"):
        parse_prior(text)
