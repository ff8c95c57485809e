# Evaluates an expression once for each line of input, and prints the seconds and its numbers.
# Arguments: a CSV file, which becomes the frame `rows`; a package; and the expression.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({library(survival); library(arguments[2], character.only = TRUE)})
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
job <- parse(text = arguments[3])

requests <- file("stdin", "r")
while (length(readLines(requests, n = 1))) {
  start <- Sys.time()
  answer <- suppressWarnings(eval(job))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  cat(sprintf("%.15g", c(seconds, answer)), "\n")
  flush(stdout())
}
