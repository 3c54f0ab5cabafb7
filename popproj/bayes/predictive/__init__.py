"""Fitted and forecast rates from the posterior's draws."""
