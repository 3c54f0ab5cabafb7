"""Models of immigration and emigration."""

from popproj_international_migration.bryant_nissen import BryantNissen
from popproj_international_migration.mean_reverting import Arrivals, Departures

__all__ = ["Arrivals", "BryantNissen", "Departures"]
