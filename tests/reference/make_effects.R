# Writes effects.json: ratios between two rows, from survreg's estimates and covariance. Run from this folder.
library(survival)
library(splines)
colon <- read.csv("../../haftreg/datasets/colon.csv")
colon <- transform(colon, rx = factor(rx, c("Obs", "Lev", "Lev+5FU")), sex = factor(sex))
capacitor <- read.csv("../../haftreg/datasets/capacitor.csv")
arrhenius <- function(celsius) 1 / (8.617333262e-5 * (celsius + 273.15))
z <- qnorm(c(0.5, 0.025, 0.975))

# `usual` is a row of the data, and `from` and `to` are what is changed in it.
ratios <- function(fit, usual, from, to) {
  rows <- rbind(modifyList(usual, from), modifyList(usual, to))
  X <- model.matrix(delete.response(terms(fit)), rows, xlev = fit$xlevels)
  w <- X[2, ] - X[1, ]
  change <- sum(w * coef(fit))
  se <- function(gradient) sqrt(drop(gradient %*% vcov(fit) %*% gradient))
  list(time = exp(change + z * se(c(w, 0))),
       hazard = exp(-change / fit$scale + z * se(c(-w, change) / fit$scale)))
}
wald <- function(fit, pattern) {
  j <- grep(pattern, names(coef(fit)))
  pchisq(drop(coef(fit)[j] %*% solve(vcov(fit)[j, j], coef(fit)[j])), length(j), lower.tail = FALSE)
}
case <- function(data, terms, robust, tests, ...) {
  control <- survreg.control(rel.tolerance = 1e-13)
  fit <- survreg(as.formula(paste("Surv(time, status) ~", terms)), get(data), robust = robust, control = control)
  rows <- lapply(list(...), function(row) c(list(row = row[[1]]), ratios(fit, get(data)[1, ], row[[2]], row[[3]])))
  found <- list(data = data, terms = terms, robust = robust, rows = rows, p = lapply(tests, wald, fit = fit))
  if (data == "capacitor") found$energy <- coef(fit)[[2]] + z * sqrt(vcov(fit)[2, 2])
  found
}
age <- quantile(colon$age, 1:3 / 4, type = 1, names = FALSE)
nodes <- quantile(colon$nodes, 1:3 / 4, type = 1, names = FALSE)
between <- function(name, from, to, ..., within = NULL) {
  list(c(name, paste(c(to, within), collapse = "; ")),
       c(setNames(list(from), name), list(...)), c(setNames(list(to), name), list(...)))
}
cases <- list(
  case("colon", "rx * sex + ns(age, 3) + ns(log(nodes + 1), 2)", FALSE,
       list(rx = "rx", sex = "sex", age = "age", nodes = "nodes", "rx × sex" = ":"),
       between("rx", "Obs", "Lev", sex = "female", within = "sex: female"),
       between("rx", "Obs", "Lev+5FU", sex = "male", within = "sex: male"),
       between("sex", "female", "male", rx = "Lev", within = "rx: Lev"),
       between("age", age[1], age[2]), between("age", age[1], age[3]),
       between("nodes", nodes[1], nodes[3])),
  case("colon", "sex * bs(age, 4) + poly(nodes, 2) + rx", TRUE,
       list(sex = "sex", age = "age", nodes = "nodes", "sex × age" = ":"),
       between("sex", "female", "male", age = age[3], within = paste("age:", age[3])),
       between("age", age[1], age[3], sex = "male", within = "sex: male"),
       between("nodes", nodes[1], nodes[2]), between("rx", "Obs", "Lev+5FU")),
  case("colon", "(rx + sex) * I(age / 10) + nodes + I(nodes^2)", FALSE,
       list(nodes = "nodes", "rx × age" = "rx.*:"),
       list(c("age, per 10 units", "rx: Lev, sex: male"),
            list(age = 50, rx = "Lev", sex = "male"), list(age = 60, rx = "Lev", sex = "male")),
       between("rx", "Obs", "Lev", age = age[2], within = paste("age:", age[2])),
       between("nodes", nodes[1], nodes[3])),
  case("capacitor", "arrhenius(temperature) + log(voltage)", FALSE,
       list(temperature = "arrhenius", voltage = "voltage"),
       between("temperature", 170, 180), between("voltage", 200, 350))
)
jsonlite::write_json(cases, "effects.json", digits = I(12), auto_unbox = TRUE, pretty = TRUE)
