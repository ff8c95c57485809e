# Writes contrasts.json: emmeans' ratios of survreg's times on lung. Run from this folder.
library(survival)
library(emmeans)
rows <- transform(lung, sex = factor(sex))
answers <- lapply(c(lognormal = "lognormal", weibull = "weibull"), function(dist) {
  fit <- survreg(Surv(time, status) ~ sex * age, rows, dist = dist)
  grid <- emmeans(fit, ~ sex * age, at = list(age = c(40, 70)), df = Inf)
  # A woman of 70 against a man of 40.
  found <- contrast(grid, list(change = c(-1, 0, 0, 1)))
  cbind(summary(found, infer = TRUE)[c("estimate", "SE", "p.value")],
        setNames(confint(found, type = "response")[c(2, 3, 5, 6)], c("ratio", "ratio_se", "lower", "upper")))
})
jsonlite::write_json(lapply(answers, as.list), "contrasts.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
