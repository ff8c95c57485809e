# Writes aalen_johansen.json: survfit's incidences in mgus2, with weights and delayed entry.
# Run from the top of the repository: Rscript tests/reference/make_competing.R
library(survival)

d <- transform(mgus2, cause = factor(ifelse(pstat == 1, 1, 2 * death)), w = 0.5 + id %% 4)
d$entry <- pmin(d$id %% 30, d$ptime - 1)  # Whole months, so that entries tie with events.
times <- c(1, 12, 60, 120, 240, 400)
at_times <- function(fit) t(summary(fit, times = times)$pstate[, 2:3])
curves <- list(
  plain = at_times(survfit(Surv(ptime, cause) ~ 1, d)),
  weights = at_times(survfit(Surv(ptime, cause) ~ 1, d, weights = w)),
  entry = at_times(survfit(Surv(entry, ptime, cause) ~ 1, d, id = id)),
  both = at_times(survfit(Surv(entry, ptime, cause) ~ 1, d, id = id, weights = w))
)
jsonlite::write_json(list(times = times, curves = curves), "tests/reference/aalen_johansen.json", digits = 12)
