"""Forecasts each region's net migration rate: the country's, plus the region's own difference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popproj.net_migration.past_rates import PastRates
from popproj.net_migration.series import SeriesPosterior, SeriesPrior, fit_series
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sampling import mirrored_stream

_NATION = SeriesPrior(swing=0.0025, step=0.25, persistence=0.65, fade=1.0, is_centred=False)
_REGIONS = SeriesPrior(swing=0.003, step=0.14, persistence=0.8, fade=0.98, is_centred=True)
# A region's gain or loss is lasting if it has this share of the recent years, and enough are known.
_LASTING_SHARE, _RECENT_YEARS, _FEWEST_YEARS = 0.9, 10, 5
# The median forecast keeps at least this share of a lasting gain or loss.
_KEPT_SHARE = 0.5


@dataclass(frozen=True)
class NetMigrationFit:
    """The posteriors of the national net rate and of the regions' differences from it.

    `shares` are the regions' shares of the people. `lasting` is each one's usual net rate if that
    has kept its sign, and otherwise 0.
    """

    nation: SeriesPosterior
    regions: SeriesPosterior
    shares: Floats
    lasting: Floats

    @classmethod
    def of(cls, past: PastRates) -> "NetMigrationFit | None":
        """Fit the past rates. None if no year's is known for most of the country."""
        shares = ratio(past.people, past.people.sum(axis=1, keepdims=True))
        # A region that is unknown in some years counts in them with its usual rate.
        is_known = np.isfinite(past.net)
        usual = ratio(np.nansum(past.net, axis=0), is_known.sum(axis=0))
        national = (np.where(is_known, past.net, usual) * shares).sum(axis=1, keepdims=True)
        national[(is_known * shares).sum(axis=1) < 0.5] = np.nan
        if np.isnan(national).all():
            return None
        noise = ratio(np.nan_to_num(past.turnover), past.people)
        national_noise = (noise * shares**2).sum(axis=1, keepdims=True)
        return cls(
            fit_series(national, national_noise, _NATION, past.international_interval),
            fit_series(past.net - national, noise, _REGIONS, past.interval),
            shares[-1],
            _lasting_rates(past.net),
        )

    def draw(self, trajectories: range, years: int, seed: int) -> Floats:
        """Draw net migration a person-year, [trajectory, year from the base, region]."""
        expected = self.nation.expected(years) + self._centre(self.regions.expected(years))
        least = _KEPT_SHARE * self.lasting * _REGIONS.fade ** np.arange(years)[:, None]
        medians = np.where((expected - least) * least < 0, least, expected)
        errors = [self._draw_errors(number, years, seed) for number in trajectories]
        return np.asarray(medians + np.array(errors))

    def _draw_errors(self, trajectory: int, years: int, seed: int) -> Floats:
        (rng, sign), (regional_rng, _) = (
            mirrored_stream(seed, trajectory, "net migration", part)
            for part in ("nation", "regions")
        )
        # Centring narrows the draws, though the past differences were centred already. Undo that.
        widening = (1 - np.minimum(self._adjustment_weights * self.shares, 0.75)) ** -0.5
        differences = self._centre(widening * self.regions.draw_errors(years, regional_rng))
        return np.asarray(sign * (self.nation.draw_errors(years, rng) + differences))

    @cached_property
    def usual_swings(self) -> Floats:
        """The sd of a swing in each region's rate, with that of the country."""
        return np.hypot(*(each.weights @ each.scales for each in (self.nation, self.regions)))

    @cached_property
    def _adjustment_weights(self) -> Floats:
        """Each region's part in centring the differences. The least certain are moved most."""
        sizes = self.shares * (self.regions.weights @ self.regions.scales) ** 2
        return np.asarray(sizes / (sizes @ self.shares))

    def _centre(self, differences: Floats) -> Floats:
        """Shift the regions' differences, [year, region], so that their weighted mean is zero."""
        return np.asarray(
            differences - (differences @ self.shares)[:, None] * self._adjustment_weights
        )


def _lasting_rates(net: Floats) -> Floats:
    """Each region's median recent rate if that has nearly always had one sign, and else 0."""
    recent = net[-_RECENT_YEARS:]
    years = np.isfinite(recent).sum(axis=0)
    agreeing = np.maximum((recent > 0).sum(axis=0), (recent < 0).sum(axis=0))
    is_lasting = (years >= _FEWEST_YEARS) & (agreeing >= _LASTING_SHARE * years)
    return np.asarray(np.nanmedian(np.where(is_lasting, recent, 0), axis=0))
