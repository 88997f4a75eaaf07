# Plain Mclust(x) on each dataset in a file of doubles: n, d and the rows in C order, repeated.
# Prints, for each, the seconds, the number of components and the labels.
suppressMessages(library(mclust))
path <- commandArgs(trailingOnly = TRUE)[1]
numbers <- readBin(path, "double", file.size(path) / 8)
at <- 0
while (at < length(numbers)) {
  n <- numbers[at + 1]
  d <- numbers[at + 2]
  x <- matrix(numbers[at + 2 + seq_len(n * d)], n, d, byrow = TRUE)
  at <- at + 2 + n * d
  seconds <- system.time(fit <- Mclust(x, verbose = FALSE), gcFirst = FALSE)[["elapsed"]]
  cat(seconds, fit$G, fit$classification, "\n")
}
