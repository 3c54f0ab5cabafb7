"""What reading and writing must agree on."""

FILE_NAME = "results.duckdb"
FORMAT_VERSION = 2
