# Prints n, d, the rows in C order and the classes of the labelled data set that is named.
suppressMessages(library(mclust))
name <- commandArgs(trailingOnly = TRUE)[1]
frame <- get(name)
labelled <- sapply(frame, is.factor)
x <- as.matrix(frame[!labelled])
cat(dim(x), format(t(x), digits = 15), as.integer(frame[[which(labelled)]]))
