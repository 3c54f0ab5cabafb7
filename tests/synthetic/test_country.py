"""The demo's synthetic country."""

import polars as pl

from popproj.synthetic.country import BASE_YEAR, FIRST_YEAR, synthetic_country


def test_each_regions_stocks_change_by_its_events():
    tables = synthetic_country().tables

    def by_region(name, column="region", **where):
        frame = tables[name].filter(pl.col("year") >= FIRST_YEAR, **where)
        return frame.group_by(column).agg(pl.col("count").sum()).sort(column)["count"]

    opening, closing = (by_region("population", year=year) for year in (FIRST_YEAR, BASE_YEAR))
    gains = by_region("births") + by_region("immigration")
    gains += by_region("internal_migration", "destination")
    losses = by_region("deaths") + by_region("emigration")
    losses += by_region("internal_migration", "origin")
    # The events are drawn around their expected numbers, so the two differ by Poisson noise.
    assert ((closing - opening - gains + losses).abs() < 4 * (gains + losses).sqrt()).all()
