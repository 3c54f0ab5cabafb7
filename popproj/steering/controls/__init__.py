"""Control totals: figures for the country, its areas or its regions, which the run must meet."""
