# Times simulation and point estimates. Prints the elapsed and CPU seconds, the power, and the version of lavaan.
suppressPackageStartupMessages(library(lavaan))
arguments <- commandArgs(trailingOnly = TRUE)
replication <- function(seed) {
  started <- sum(proc.time()[1:2])
  data <- simulateData(arguments[1], sample.nobs = 300, seed = seed)
  estimates <- parameterEstimates(sem(arguments[2], data))
  c(sum(proc.time()[1:2]) - started, estimates$pvalue[estimates$op == ":="] < 0.05)
}
invisible(replication(0))
seeds <- seq_len(as.integer(arguments[3]))
times <- system.time(found <- parallel::mclapply(seeds, replication, mc.cores = as.integer(arguments[4])))
found <- do.call(rbind, found)
cat(times[["elapsed"]], sum(found[, 1]), mean(found[, 2]), format(packageVersion("lavaan")), "\n")
