# R's rows and column space for each formula in a file. tests/design/random_formulas.py runs it:
#   Rscript formulas.R data.csv formulas.txt answers.jsonl
suppressMessages({library(survival); library(splines); library(jsonlite)})
files <- commandArgs(TRUE)
d <- read.csv(files[1], na.strings = "")
d$flag <- as.logical(d$flag)
d$sick <- as.logical(d$sick)
d$band <- factor(d$band, c("young", "middle", "spare", "old"), ordered = TRUE)
d$arm <- factor(d$arm, c("placebo", "low", "high"))

# A column space is known by its rank, and by the squared lengths of two fixed vectors in it.
# The offset, the times and the events are known by their sums, weighted by the row number.
space <- function(frame, rows) {
  X <- model.matrix(attr(frame, "terms"), frame)
  stopifnot(all(is.finite(X)), ncol(X) > 0, ncol(X) < nrow(X) - 4)
  lengths <- sqrt(colSums(X^2))
  parts <- svd(sweep(X, 2, ifelse(lengths > 1e-9, lengths, Inf), "/"))
  stopifnot(!any(parts$d > 1e-12 & parts$d < 1e-6))  # The rank must be beyond doubt.
  U <- parts$u[, parts$d > 1e-9, drop = FALSE]
  y <- unclass(model.response(frame))
  sums <- c(sum(model.offset(frame) * rows), colSums(y * rows))
  unname(c(ncol(U), colSums(crossprod(U, cbind(sin(rows^2), cos(rows^3)))^2), sums))
}

answer <- function(text) {
  formula <- as.formula(text)
  frame <- model.frame(formula, d, drop.unused.levels = TRUE)
  rows <- as.integer(rownames(frame))
  y <- unclass(model.response(frame))
  offset <- model.offset(frame)
  stopifnot(length(rows) >= 20, any(y[, 2] == 1), all(is.finite(offset)))
  found <- list(
    formula = text,
    rows = paste(packBits(seq_len(nrow(d)) %in% rows), collapse = ""),
    space = space(frame, rows)
  )
  # The same with the manual's differences: transforms learn from the kept rows, and an ordered
  # factor has treatment contrasts.
  old <- options(contrasts = c("contr.treatment", "contr.treatment"))
  on.exit(options(old))
  again <- model.frame(formula, d[rows, ], drop.unused.levels = TRUE)
  if (nrow(again) < length(rows)) again <- frame
  listed <- space(again, rows)
  if (!isTRUE(all.equal(listed, found$space, tolerance = 1e-9))) found$listed <- listed
  toJSON(found, auto_unbox = TRUE, digits = I(9))
}

# A formula that R refuses, or that leaves too little to compare, has no answer.
answers <- lapply(readLines(files[2]), function(text) {
  tryCatch(suppressWarnings(answer(text)), error = function(e) NULL)
})
writeLines(unlist(answers), files[3])
