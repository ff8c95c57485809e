# Stores R's answers for the tests, so that they need no R.
# Run from the top of the repository: Rscript tests/reference/make.R
# Needs the packages survival, quantreg and jsonlite.
suppressMessages({library(survival); library(quantreg); library(splines); library(jsonlite)})

here <- function(name) file.path("tests", "reference", name)
exact <- survreg.control(rel.tolerance = 1e-14, maxiter = 200)

colon <- read.csv("haftreg/datasets/colon.csv")
colon <- transform(
  colon,
  rx = factor(rx, c("Obs", "Lev", "Lev+5FU")),
  differ = factor(differ, c("well", "moderate", "poor")),
  extent = factor(extent, c("submucosa", "muscle", "serosa", "cstruct")),
  surg = factor(surg, c("short", "long"))
)

# Simulated visits, which have every kind of censoring.
set.seed(1)
n <- 150
visits <- data.frame(
  x = round(rnorm(n), 3), g = sample(c("a", "b", "c"), n, TRUE), id = sample(40, n, TRUE),
  w = round(runif(n, 0.5, 3), 2), o = round(rnorm(n, 0, 0.2), 3)
)
true <- with(visits, exp(2 + 0.3 * x + 0.3 * (g == "b") + ifelse(g == "c", 0.6, 0.35) * rlogis(n)))
true <- round(pmin(true, 45), 3)
seen <- sample(c("exact", "interval", "right", "left"), n, TRUE, c(0.35, 0.35, 0.2, 0.1))
visits$time <- true
visits$status <- rbinom(n, 1, 0.7)
visits$lower <- ifelse(seen == "left", NA, ifelse(seen == "exact", true, round(true * runif(n, 0.5, 0.95), 3)))
visits$upper <- ifelse(seen == "right", NA, ifelse(seen == "exact", true, round(true * runif(n, 1.05, 2), 3)))
write.csv(visits, here("visits.csv"), row.names = FALSE, quote = FALSE, na = "")

log_t <- c(list(name = "log t", dist = "t"), survreg.distributions$lognormal[c("trans", "dtrans", "itrans")])

fit <- function(data, formula, dist = "lognormal", weights = NULL) {
  call <- list(as.formula(formula, env = globalenv()), data = as.name(data), control = exact)
  call$dist <- if (dist == "logt") log_t else dist
  if (dist %in% c("t", "logt")) call$parms <- c(df = 4)
  if (!is.null(weights)) call$weights <- as.name(weights)
  do.call(survreg, call)
}

# survival 3.5-3 leaves the weights out of the scores in its sandwich, and its dfbeta has the wrong
# sign in an interval row's score for the scale. For those cases, dfbeta comes from survreg's own
# estimate and naive covariance, with numerical scores. It is checked against survreg's elsewhere.
numerical_dfbeta <- function(f, formula, dist) {
  interval <- grepl("interval2", formula)
  left <- grepl("left", formula)
  low <- with(visits, if (interval) lower else ifelse(left & status == 0, NA, time))
  high <- with(visits, if (interval) upper else ifelse(!left & status == 0, NA, time))
  if (!dist %in% c("gaussian", "logistic", "t")) { low <- log(low); high <- log(high) }
  base <- switch(dist, lognormal = "gaussian", weibull = , exponential = "extreme", loglogistic = "logistic", logt = "t", dist)
  stratum <- if (length(f$scale) > 1) as.integer(factor(visits$g)) else rep(1, n)
  loglik <- function(move, stretch) {
    sigma <- f$scale[stratum] * exp(stretch)
    mu <- f$linear.predictors + move * f$scale[stratum]
    cdf <- function(y, open) ifelse(is.na(y), open, psurvreg(ifelse(is.na(y), 0, y), mu, sigma, base, 4))
    log(ifelse(!is.na(low + high) & low == high, dsurvreg(low, mu, sigma, base, 4), cdf(high, 1) - cdf(low, 0)))
  }
  slope <- function(g, h = 1e-3) (8 * (g(h) - g(-h)) - (g(2 * h) - g(-2 * h))) / (12 * h)
  scores <- model.matrix(~ x + g, visits) * slope(function(h) loglik(h, 0)) / f$scale[stratum]
  if (dist != "exponential") scores <- cbind(scores, outer(stratum, seq_along(f$scale), "==") * slope(function(h) loglik(0, h)))
  found <- unname(scores %*% (if (is.null(f$naive.var)) f$var else f$naive.var))
  if (is.null(f$naive.var)) {
    sound <- is.na(low + high) | low == high
    stopifnot(all.equal(found[sound, ], unname(residuals(f, "dfbeta"))[sound, ], tolerance = 1e-6))
  }
  found
}

answer <- function(data, formula, dist = "lognormal", weights = NULL) {
  f <- fit(data, formula, dist, weights)
  if (grepl("cluster", formula) && (!is.null(weights) || grepl("interval2", formula))) {
    f$var <- crossprod(rowsum(numerical_dfbeta(f, formula, dist) * (if (is.null(weights)) 1 else visits$w), visits$id))
  }
  list(
    data = data, formula = formula, dist = dist, weights = weights, n = length(f$linear.predictors),
    llf = f$loglik[2], beta = as.list(coef(f)), log_scale = I(unname(log(f$scale))), cov = unname(f$var)
  )
}

right <- function(terms) paste("Surv(time, status) ~", terms)
formulas <- c(
  lapply(right(c(
    "1", "rx", "rx*sex + age", "rx*sex + age + strata(rx)", "0 + rx + age", "rx + age - 1",
    "(rx + sex + age)^2", "(rx + sex + age)^2 - rx:age + strata(differ)", "rx/age", "rx:sex - 1",
    "nodes + I(nodes^2) + strata(sex)", "log(age) + sqrt(nodes) + I(-nodes^2/100)", ".",
    "poly(age, 3) + extent", "age + strata(sex, surg)", "I(age > 60) * differ",
    "as.numeric(extent) + as.numeric(factor(nodes)) + relevel(factor(perfor), ref = '1') + relevel(rx, ref = 3)",
    "relevel(rx, ref = 'Lev') + scale(age)", "ifelse(nodes > 3 | perfor == 1, 1, 0) + age"
  )), answer, data = "colon"),
  lapply(right(c(
    "age + factor(ph.ecog > 0) + I(wt.loss^2) + strata(sex)",
    "age + factor(ph.ecog) + I(wt.loss^2) + strata(sex)",
    "age + as.factor(sex) * ph.karno", "log10(meal.cal) + pat.karno + cluster(inst)",
    "bs(age, df = 4) + sex"
  )), answer, data = "lung")
)

dists <- c("lognormal", "weibull", "loglogistic", "exponential", "logt", "gaussian", "logistic", "t")
responses <- c("Surv(time, status)", "Surv(time, status, type = 'left')", "Surv(lower, upper, type = 'interval2')")
families <- list()
by_row <- list()
for (dist in dists) for (response in responses) {
  scale <- if (dist == "exponential") "" else "+ strata(g)"
  with_terms <- function(more) paste(response, "~ x + g", more)
  families <- c(families, list(
    answer("visits", with_terms(""), dist),
    answer("visits", with_terms(paste("+ offset(o)", scale)), dist, "w"),
    answer("visits", with_terms(paste("+ cluster(id)", scale)), dist),
    answer("visits", with_terms("+ cluster(id)"), dist, "w")
  ))
  f <- fit("visits", with_terms(scale), dist)
  q <- predict(f, visits[1:8, ], type = "quantile", p = c(0.1, 0.5, 0.9), se.fit = TRUE)
  interval <- grepl("interval2", response)
  # Elsewhere survreg's saturated log-likelihood is not the row's maximum over the location.
  sound_deviance <- !dist %in% c("t", "logt") && !(interval && dist %in% c("weibull", "exponential"))
  by_row <- c(by_row, list(list(
    data = "visits", formula = with_terms(scale), dist = dist,
    quantile = unname(q$fit), quantile_se = unname(q$se.fit),
    deviance = if (sound_deviance) unname(residuals(f, "deviance"))[1:25],
    dfbeta = (if (interval) numerical_dfbeta(f, response, dist) else unname(residuals(f, "dfbeta")))[1:12, ]
  )))
}

scope <- "age + sex + ph.ecog + ph.karno + pat.karno + meal.cal + wt.loss"
complete <- na.omit(lung[c("time", "status", all.vars(as.formula(paste("~", scope))))])
searches <- list()
for (dist in c("lognormal", "weibull", "cox")) for (k in c(2, 3.5)) for (direction in c("both", "forward", "backward")) {
  start <- right(switch(direction, both = "age + meal.cal", forward = "1", backward = scope))
  f <- if (dist == "cox") coxph(as.formula(start), complete) else fit("complete", start, dist)
  upper <- if (direction == "both" && dist != "cox") paste0("(", scope, ")^2") else scope
  chosen <- step(f, list(lower = ~1, upper = as.formula(paste("~", upper))), direction = direction, k = k, trace = 0)
  searches <- c(searches, list(list(
    dist = dist, start = start, upper = upper, direction = direction, k = k,
    terms = I(attr(terms(chosen), "term.labels")), aic = extractAIC(chosen)[2]
  )))
}

cox <- lapply(right(c("age + factor(sex) + ph.ecog", "age + wt.loss + strata(sex)")), function(formula) {
  f <- coxph(as.formula(formula), lung)
  list(formula = formula, beta = I(unname(coef(f))), se = I(unname(sqrt(diag(f$var)))), llf = f$loglik[2])
})

sandwich <- lapply(c(
  "Surv(ceiling(time), status) ~ x + o + strata(g) + cluster(id)",
  "Surv(floor(time * w / 4), ceiling(time), status) ~ x + g + cluster(id)"
), function(formula) {
  errors <- function(f) unname(sqrt(diag(f$var)))
  list(
    formula = formula, se = errors(coxph(as.formula(formula), visits)),
    weighted_se = errors(do.call(coxph, list(as.formula(formula), visits, weights = visits$w)))
  )
})

levels <- sort(outer(seq(0.1, 0.8, 0.1), c(-0.01, 0, 0.01), "+"))
quantiles <- sapply(c("PengHuang", "Portnoy"), simplify = FALSE, function(method) {
  f <- crq(Surv(log(time), status) ~ age + ph.karno, data = lung, method = method, grid = seq(0.01, 0.99, 0.01))
  list(q = levels, coef = unname(t(coef(f, taus = levels))))
})

answers <- list(
  versions = sapply(c("survival", "quantreg"), function(p) format(packageVersion(p)), simplify = FALSE),
  formulas = formulas, families = families, by_row = by_row, searches = searches, cox = cox, sandwich = sandwich,
  crq = quantiles,
  concordance = concordance(fit("lung", right("age + sex")))$concordance
)
# One case to a line, so that a change shows as a small difference.
encode <- function(x) toJSON(x, auto_unbox = TRUE, digits = I(12), null = "null")
section <- function(x) {
  if (is.list(x) && is.null(names(x))) paste0("[\n", paste(sapply(x, encode), collapse = ",\n"), "\n]") else encode(x)
}
writeLines(c("{", paste0('"', names(answers), '": ', sapply(answers, section), collapse = ",\n"), "}"), here("r.json"))
