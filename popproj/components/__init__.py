"""The forecaster contract, and the discovery of forecasters through entry points."""
