# Writes few_groups.json: Rscript tests/reference/make_few_groups.R, from the top folder.
suppressPackageStartupMessages({library(lmerTest); library(clubSandwich); library(jsonlite)})

set.seed(1)
draw <- function(sizes) {
  g <- rep(seq_along(sizes), sizes)
  d <- data.frame(g, arm = g %% 2, level = rnorm(length(sizes))[g], x = rnorm(length(g)))
  d$y <- 10 + d$arm + d$x + 0.8 * rnorm(length(sizes))[g] + rnorm(length(g))
  round(d, 3)
}
sets <- list(
  balanced = draw(rep(8, 6)),
  unbalanced = draw(c(2, 3, 5, 8, 13, 21, 4, 30)),
  pairs = draw(rep(c(1, 2, 3), 10)),
  many = draw(rep(c(2, 3, 9), 20))
)
tests <- list(c(2, 3), c(2, 3, 4))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))

answers <- lapply(sets, function(d) {
  mixed <- lmer(y ~ arm + level + x + (1 | g), d, control = control)
  table <- coef(summary(mixed))
  plain <- lm(y ~ arm + level + x, d)
  V <- vcovCR(plain, cluster = d$g, type = "CR2")
  robust <- coef_test(plain, V, test = "Satterthwaite")
  at <- matrix(c(1, 1, 0.5, -2), 1)
  list(
    data = as.list(d),
    lmerTest = list(
      estimate = table[, 1], se = table[, 2], df = table[, 3],
      sd = rev(as.data.frame(VarCorr(mixed))$sdcor),
      at = unlist(contest1D(mixed, at, confint = TRUE)[c("lower", "upper")]),
      tests = lapply(tests, function(j) unlist(contestMD(mixed, diag(4)[j, ])[c(5, 4)]))
    ),
    clubSandwich = list(
      estimate = robust$beta, se = robust$SE, df = robust$df_Satt,
      at = unlist(linear_contrast(plain, V, at)[c("CI_L", "CI_U")]),
      tests = lapply(tests, function(j) {
        unlist(Wald_test(plain, diag(4)[j, ], V, test = "HTZ")[c("Fstat", "df_denom")])
      })
    )
  )
})
versions <- sapply(c("lme4", "lmerTest", "clubSandwich"), function(p) format(packageVersion(p)))
write_json(list(versions = as.list(versions), sets = answers), "tests/reference/few_groups.json",
           digits = 12, auto_unbox = TRUE)
