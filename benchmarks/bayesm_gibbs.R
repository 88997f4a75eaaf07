# Times rnmixGibbs on Old Faithful with three components and the paper's prior.
# Arguments: sweeps, seed. Prints the seconds, then each draw's log-likelihood (not timed).
suppressMessages(library(bayesm))
arguments <- as.integer(commandArgs(trailingOnly = TRUE))
set.seed(arguments[2])
x <- as.matrix(faithful)
prior <- list(
  ncomp = 3, Mubar = matrix(colMeans(x), 1), A = matrix(1), nu = 3, a = rep(1, 3),
  V = cov(x) * (nrow(x) - 1) / nrow(x)
)
invisible(capture.output(seconds <- system.time(
  draws <- rnmixGibbs(list(y = x), prior, list(R = arguments[1], nprint = 0))$nmix
)[["elapsed"]]))
columns <- t(x)
log_likelihood <- function(i) {
  total <- 0
  for (k in 1:3) {
    part <- draws$compdraw[[i]][[k]]
    distances <- colSums(crossprod(part$rooti, columns - part$mu)^2)
    total <- total + draws$probdraw[i, k] * prod(diag(part$rooti)) * exp(-distances / 2)
  }
  sum(log(total / (2 * pi)))
}
cat(seconds, sapply(seq_len(arguments[1]), log_likelihood))
