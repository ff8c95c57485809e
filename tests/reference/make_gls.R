# Writes gls.json, and the data of R's datasets package that it is fitted to. Run in this folder.
# The figures are in haftreg's terms: gamma is on the scale of log sigma squared.
library(nlme)
write.csv(cars, "cars.csv", row.names = FALSE, quote = FALSE)
write.csv(PlantGrowth, "plant_growth.csv", row.names = FALSE, quote = FALSE)
case <- function(file, formula, fit) list(
  file = file, formula = formula, beta = unname(coef(fit)),
  gamma = unname(2 * c(log(sigma(fit)), coef(fit$modelStruct$varStruct))),
  se = unname(sqrt(diag(vcov(fit))))
)
cases <- list(
  case("cars.csv", "dist ~ speed | speed", gls(dist ~ speed, cars, weights = varExp(form = ~speed))),
  case("plant_growth.csv", "weight ~ group | group",
       gls(weight ~ group, PlantGrowth, weights = varIdent(form = ~ 1 | group)))
)
source <- paste("nlme", packageVersion("nlme"))
jsonlite::write_json(list(source = source, cases = cases), "gls.json", digits = 10, auto_unbox = TRUE)
