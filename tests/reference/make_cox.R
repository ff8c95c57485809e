# Stores coxph's answers for tests/cox_model, so that the tests need no R.
# Run from the top of the repository: Rscript tests/reference/make_cox.R
suppressMessages({library(survival); library(jsonlite)})

visits <- read.csv("tests/reference/visits.csv")
exact <- coxph.control(eps = 1e-11, iter.max = 100)

# Without cluster(), the errors are those of case weights, whole or not.
fit <- function(formula, weights) {
  do.call(coxph, list(
    as.formula(formula), quote(visits), weights = if (!is.null(weights)) visits[[weights]],
    robust = grepl("cluster", formula), control = exact, model = TRUE
  ))
}

fits <- list()
for (formula in c(
  "Surv(time, status) ~ x + g",
  "Surv(ceiling(time), status) ~ x + o + strata(g)",
  "Surv(floor(time * w / 4), ceiling(time), status) ~ x + g",
  "Surv(floor(time * w / 4), ceiling(time), status) ~ x + o + strata(g) + cluster(id)"
)) for (weights in list(NULL, "w")) {
  f <- fit(formula, weights)
  fits <- c(fits, list(list(
    formula = formula, weights = weights, beta = unname(coef(f)), se = unname(sqrt(diag(f$var))),
    llf = f$loglik[2], interval_95 = unname(confint(f)), interval_80 = unname(confint(f, level = 0.8)),
    concordance = unname(f$concordance["concordance"])
  )))
}

# The penalty of the BIC is the log of the number of events, each counted by its weight.
searches <- list()
upper <- "(x + g + o + id)^2"
for (start in c(
  "Surv(ceiling(time), status) ~ o + id",
  "Surv(floor(time * w / 4), ceiling(time), status) ~ x*g + o*id"
)) for (weights in list(NULL, "w")) for (criterion in c("aic", "bic")) {
  f <- fit(start, weights)
  bic_penalty <- if (is.null(weights)) log(nobs(f)) else log(sum(visits$w * visits$status))
  k <- if (criterion == "aic") 2 else bic_penalty
  chosen <- step(f, list(lower = ~1, upper = as.formula(paste("~", upper))), k = k, trace = 0)
  searches <- c(searches, list(list(
    start = start, upper = upper, weights = weights, criterion = criterion,
    moves = I(as.character(chosen$anova$Step[-1])), values = I(chosen$anova$AIC[-1]),
    bic = extractAIC(chosen, k = bic_penalty)[2]
  )))
}

# A rare group with a high hazard, where a whole Newton step from zero overshoots by far.
rare <- data.frame(time = 1:40, status = 1, x = as.numeric(1:40 %in% c(1, 3)))
f <- coxph(Surv(time, status) ~ x, rare, control = exact)
overshoot <- list(list(beta = unname(coef(f)), se = sqrt(f$var[1]), lr = 2 * diff(f$loglik)))

# One case to a line, so that a change shows as a small difference.
section <- function(name, cases) {
  lines <- sapply(cases, toJSON, auto_unbox = TRUE, digits = I(12), null = "null")
  paste0('"', name, '": [\n', paste(lines, collapse = ",\n"), "\n]")
}
sections <- paste(
  section("fits", fits), section("searches", searches), section("overshoot", overshoot), sep = ",\n"
)
writeLines(c("{", sections, "}"), "tests/reference/cox.json")
