"""Declares a Bayesian model of emigration, and fits it to a configuration's tables.

Usage: python examples/own_model.py CONFIG OUT_FOLDER
"""

import sys

import popproj
from popproj.bayes import HalfNormal, Model, Term, autoregressive, independent, smooth
from popproj.plugin import TableModel


class Cycles(TableModel):
    """A smooth age profile, regional levels, and national cycles."""

    def model(self, events):
        return Model(
            [
                Term("age", age=smooth(HalfNormal(1), length=15).centred()),
                Term("region", region=independent(HalfNormal(1))),
                Term("time", year=autoregressive(HalfNormal(0.1), persistence=0.8)),
            ]
        )


results = popproj.fit(
    sys.argv[1],
    "emigration",
    sys.argv[2],
    overrides={"emigration.model": Cycles(), "trajectories": 200},
)
print(results.sql("SELECT parameter, mean, rhat FROM diagnostics"))
