"""Backtests: forecasts from earlier base years, scored on what happened next."""
