# Times lavaan's WLSMV on one model: Rscript ordinal.R SYNTAX FILE STD_LV MISSING. Prints the figures as JSON.
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(lavaan))
data <- read.csv(arguments[2])
fit <- function(syntax) {
  suppressWarnings(cfa(
    syntax, data,
    ordered = TRUE, parameterization = "theta", std.lv = as.logical(arguments[3]), missing = arguments[4]
  ))
}
invisible(fit(paste("first =~", paste(names(data)[1:4], collapse = " + ")))) # to load all that a fit needs
times <- system.time(fit(arguments[1]))
cat(sprintf('\n{"cpu": %f}\n', times[["user.self"]] + times[["sys.self"]]))
