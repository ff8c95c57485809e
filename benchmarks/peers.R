# Times survreg, or step on it. Prints the seconds and the log-likelihood of the starting fit.
# Arguments: a CSV file, a formula, the number of runs, and for a search its upper scope.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])

once <- function() {
  fit <- do.call(survreg, list(formula, data = quote(rows), dist = "lognormal"))
  errors <- sqrt(diag(vcov(fit)))
  if (length(arguments) > 3) suppressWarnings(step(fit, list(upper = as.formula(arguments[4])), trace = 0))
  fit$loglik[2]
}
seconds <- numeric(as.integer(arguments[3]))
for (i in seq_along(seconds)) seconds[i] <- system.time(llf <- once())[["elapsed"]]
cat(sprintf("%.6f %.8f\n", median(seconds), llf))
