# Times simulation and point estimates. Prints the elapsed and CPU seconds, the power, and the version of lavaan.
suppressPackageStartupMessages(library(lavaan))
arguments <- commandArgs(trailingOnly = TRUE)
replication <- function(seed) {
  data <- simulateData(arguments[1], sample.nobs = 300, seed = seed)
  estimates <- parameterEstimates(sem(arguments[2], data))
  estimates$pvalue[estimates$op == ":="] < 0.05
}
invisible(replication(0))
seeds <- seq_len(as.integer(arguments[3]))
times <- system.time(found <- parallel::mclapply(seeds, replication, mc.cores = as.integer(arguments[4])))
cat(times[["elapsed"]], sum(times[-3]), mean(unlist(found)), format(packageVersion("lavaan")), "\n")
