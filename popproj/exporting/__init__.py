"""Results and forecasts in the forms that other programs read."""
