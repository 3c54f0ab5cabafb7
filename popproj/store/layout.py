"""What reading and writing must agree on."""

FILE_NAME = "results.duckdb"
FORMAT_VERSION = 2
REPORT_NAME = "report.html"
CAVEATS = ("NOT CONVERGED", "APPROXIMATE")
"""Warnings that begin so must go wherever the figures do."""
