# Writes the package's data files from R's survival package (Debian: r-cran-survival).
# Run from the top of the repository: Rscript datasets/export.R
library(survival)

deaths <- na.omit(colon[colon$etype == 2, ])
deaths <- transform(
  deaths,
  sex = factor(sex, 0:1, c("female", "male")),
  differ = factor(differ, 1:3, c("well", "moderate", "poor")),
  extent = factor(extent, 1:4, c("submucosa", "muscle", "serosa", "cstruct")),
  surg = factor(surg, 0:1, c("short", "long"))
)
kept <- c("time", "status", "rx", "sex", "age", "obstruct", "perfor", "adhere",
          "nodes", "differ", "extent", "surg", "node4")

export <- function(frame, name) {
  write.csv(frame, file.path("haftreg", "datasets", name), row.names = FALSE, quote = FALSE, na = "")
}
export(deaths[kept], "colon.csv")
export(lung, "lung.csv")
export(rats, "rats.csv")
export(heart, "heart.csv")  # The factor `transplant` is written as its labels, 0 and 1.
export(mgus2, "mgus2.csv")
export(rotterdam, "rotterdam.csv")
export(gbsg, "gbsg.csv")

data(reliability)
export(capacitor[c("temperature", "voltage", "time", "status")], "capacitor.csv")  # `fail` is empty.
export(genfan, "fans.csv")
