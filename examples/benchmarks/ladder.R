# Times lavaan's four fits of the invariance ladder and their comparison. Prints the CPU and the elapsed seconds.
suppressPackageStartupMessages(library(lavaan))
syntax <- commandArgs(trailingOnly = TRUE)[1]
ladder <- function(group) {
  ties <- list("", "loadings", c("loadings", "intercepts"), c("loadings", "intercepts", "residuals"))
  fits <- lapply(ties, function(equal) cfa(syntax, HolzingerSwineford1939, group = group, group.equal = equal))
  list(lavTestLRT(fits[[1]], fits[[2]], fits[[3]], fits[[4]]), sapply(fits, fitMeasures, c("rmsea", "cfi")))
}
invisible(ladder("sex"))
times <- system.time(ladder("school"))
cat(times[["user.self"]] + times[["sys.self"]], times[["elapsed"]], format(packageVersion("lavaan")), "\n")
