# Prints the seconds that mclust's bootstrap likelihood-ratio test takes on Old Faithful.
# Argument: seed.
suppressMessages(library(mclust))
set.seed(as.integer(commandArgs(trailingOnly = TRUE)))
cat(system.time(mclustBootstrapLRT(faithful, "VVV", nboot = 999, verbose = FALSE))[["elapsed"]])
