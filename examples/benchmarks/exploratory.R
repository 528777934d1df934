# Times lavaan's fit of an efa() block, with standard errors. Prints the CPU and the elapsed seconds.
suppressPackageStartupMessages(library(lavaan))
given <- commandArgs(trailingOnly = TRUE)
invisible(sem('efa("e")*f + efa("e")*g =~ x1 + x2 + x3 + x4 + x5 + x6', HolzingerSwineford1939))
data <- read.csv(given[2])
times <- system.time(standardizedSolution(sem(given[1], data, rotation = given[3], missing = given[4])))
cat(times[["user.self"]] + times[["sys.self"]], times[["elapsed"]], format(packageVersion("lavaan")), "\n")
