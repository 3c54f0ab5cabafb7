"""Tests and estimates origin-destination tables that are unreliable, incomplete or absent."""

from popproj.flows.estimation import Estimate, Report, estimate
from popproj.flows.independence import Balanced, QuasiIndependence, from_margins, quasi_independence
from popproj.flows.posterior import Scale

__all__ = [
    "Balanced",
    "Estimate",
    "QuasiIndependence",
    "Report",
    "Scale",
    "estimate",
    "from_margins",
    "quasi_independence",
]
