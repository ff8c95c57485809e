# Write curves.json: survfit's Kaplan-Meier curves, bands and numbers at risk, and Turnbull's estimate.
# Run from the root of the repository.
library(survival)
lung <- read.csv("haftreg/datasets/lung.csv")
rats <- read.csv("haftreg/datasets/rats.csv")
visits <- read.csv("tests/reference/visits.csv")

at <- function(fit, times) {
  found <- summary(fit, times = times, extend = TRUE)
  list(time = found$time, surv = found$surv, lower = found$lower, upper = found$upper, risk = found$n.risk)
}
km <- function(...) survfit(..., conf.type = "log-log", conf.int = 0.9)
some_events <- with(visits, sort(time[status == 1])[c(5, 20, 40, 60, 80)])
late <- Surv(pmin(time / 3, 1), time, status) ~ 1
visits$unit <- (seq_len(nrow(visits)) - 1) %/% 5
intervals <- Surv(lower, upper, type = "interval2") ~ 1
turnbull <- survfit(intervals, visits)

answers <- list(
  lung = lapply(split(lung, lung$sex), function(d) at(km(Surv(time, status) ~ 1, d), seq(0, 800, 200))),
  late = at(survfit(late, visits, weights = w, robust = FALSE, conf.type = "log-log", conf.int = 0.9), some_events),
  late_clustered = at(
    survfit(late, visits, weights = w, id = seq_along(w), cluster = unit, robust = TRUE, conf.type = "log-log", conf.int = 0.9),
    some_events
  ),
  rats = at(survfit(Surv(time, status) ~ 1, rats, cluster = litter, conf.type = "log-log", conf.int = 0.9), c(50, 70, 90, 100)),
  turnbull = list(time = turnbull$time[turnbull$n.event > 1e-3], surv = turnbull$surv[turnbull$n.event > 1e-3])
)
writeLines(jsonlite::toJSON(answers, digits = 10), "tests/reference/curves.json")
