"""The names, the format version and the warning prefixes that writers and readers share."""

ALL_REGIONS = "All regions"
FILE_NAME = "results.duckdb"
FORMAT_VERSION = 3
REPORT_NAME = "report.html"
SUMMARY_NAME = "summary.md"
SIGNATURES = {
    REPORT_NAME: b"content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script",
    SUMMARY_NAME: b"Error is the sum of the medians' absolute errors",
}
"""The files that describe the results beside them, and text near the start of each.

By that text they are told from a user's own files of the same names.
"""
CAVEATS = ("NOT CONVERGED", "APPROXIMATE", "INFERRED", "SUSPECT")
"""The prefixes of warnings that must accompany any use of the results."""
