# Times one R peer on one case: Rscript peers.R PACKAGE FOLDER NAME. Prints the figures as JSON.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
suppressPackageStartupMessages(library(package, character.only = TRUE))
case <- jsonlite::fromJSON(file.path(arguments[2], "posterior", paste0(arguments[3], ".json")))
options <- as.list(case$options)
names(options) <- gsub("_", ".", names(options))
syntax <- case$syntax
one_core <- nzchar(Sys.getenv("BENCHMARK_ONE_CORE"))

if (package == "lavaan") {
  fit <- case[["function"]]
  # Maximum likelihood has no priors. A start at each prior's centre keeps the orientation.
  syntax <- gsub("prior\\('normal\\(([^,]+),[^)]*\\)'\\)", "start(\\1)", syntax)
  settings <- list()
} else {
  fit <- paste0("a", case[["function"]])
  settings <- list(verbose = FALSE, cores = if (one_core) 1 else parallel::detectCores())
  if (case$npar > 120) { # the settings of the paper's large model
    settings <- c(settings, list(marginal_correction = "shortcut_fd", control = list(iter.max = 5000, eval.max = 5000)))
  }
}

data <- read.csv(file.path(arguments[2], "data", case$data))
other <- list("f =~ x1 + x2 + x3 + x4", data = lavaan::HolzingerSwineford1939)
invisible(suppressWarnings(do.call(fit, c(other, settings))))
times <- system.time(suppressWarnings(do.call(fit, c(list(syntax, data = data), options, settings))))
elapsed <- if (one_core) sum(times[-3]) else times[["elapsed"]]
cat("\n", jsonlite::toJSON(list(seconds = elapsed, version = format(packageVersion(package))), auto_unbox = TRUE), "\n")
