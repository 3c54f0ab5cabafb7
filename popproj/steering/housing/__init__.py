"""Housing-led projection: dwellings and their occupancy decide how many people a region has."""
