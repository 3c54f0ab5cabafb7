# Reads a run's results and a forecast in R, with the packages DBI and duckdb. In a shell:
#   popproj demo
#   popproj forecast popproj-demo/projection.toml fertility --ages single --out fertility.parquet
#   Rscript read_results.R popproj-demo/results.duckdb fertility.parquet

files <- commandArgs(trailingOnly = TRUE)
results <- DBI::dbConnect(duckdb::duckdb(), files[1], read_only = TRUE)

# The views and macros are in the file, so R needs nothing of popproj's.
fan <- DBI::dbGetQuery(results, "SELECT year, q10, median, q90 FROM population_fan() ORDER BY year")
cat("Population\n")
print(tail(fan, 1), row.names = FALSE)

# A forecast has a row for each trajectory, year, region and age.
rates <- DBI::dbGetQuery(results, "SELECT * FROM read_parquet(?)", params = list(files[2]))
last <- rates[rates$year == max(rates$year), ]
tfr <- aggregate(value ~ trajectory + region, last, sum)
cat("\nTotal fertility in", max(rates$year), "\n")
print(round(do.call(rbind, tapply(tfr$value, tfr$region, quantile, c(0.1, 0.5, 0.9))), 3))

# The file also holds the forecast's warnings and convergence, as JSON.
record <- DBI::dbGetQuery(
  results,
  "SELECT decode(value) AS json FROM parquet_kv_metadata(?) WHERE decode(key) = 'popproj'",
  params = list(files[2])
)
if (grepl("NOT CONVERGED", record$json, fixed = TRUE)) stop("The forecast has not converged")

DBI::dbDisconnect(results, shutdown = TRUE)
