"""File names, the format version and the warning prefixes that writers and readers share."""

FILE_NAME = "results.duckdb"
FORMAT_VERSION = 3
REPORT_NAME = "report.html"
CAVEATS = ("NOT CONVERGED", "APPROXIMATE")
"""The prefixes of warnings that must accompany any use of the results."""
