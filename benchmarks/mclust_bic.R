# The number of components that mclust's BIC chooses (model VVV) for each dataset.
# Arguments: file of doubles in C order, datasets, n, d, least and most components.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[-1])
xs <- array(readBin(arguments[1], "double", prod(sizes[1:3])), rev(sizes[1:3]))
counts <- sizes[4]:sizes[5]
choose <- function(i) {
  x <- t(matrix(xs[, , i], sizes[3]))
  bic <- mclustBIC(x, G = counts, modelNames = if (sizes[3] == 1) "V" else "VVV", verbose = FALSE)
  if (all(is.na(bic))) 0 else counts[which.max(bic)]
}
seconds <- system.time(chosen <- sapply(seq_len(sizes[1]), choose))[["elapsed"]]
cat(seconds, chosen)
