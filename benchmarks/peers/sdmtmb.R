# Arguments: data folder, and "totals" or "score". It prints the seconds for a fit and nine totals, or a held-out log score.
suppressMessages(library(sdmTMB))
args <- commandArgs(TRUE)
tows <- read.csv(file.path(args[1], "cod.csv"))
logged <- function(rows) transform(rows, log_depth = log(depth))
tows <- logged(tows)
fitted <- function(rows) {
  sdmTMB(density ~ 0 + as.factor(year) + s(log_depth), rows, make_mesh(rows, c("x", "y"), cutoff = 10),
         time = "year", family = tweedie(), spatiotemporal = "iid")
}
if (args[2] == "totals") {
  cells <- merge(logged(read.csv(file.path(args[1], "cod_cells.csv"))), data.frame(year = unique(tows$year)))
  seconds <- system.time(get_index(predict(fitted(tows), cells, return_tmb_object = TRUE), area = 4, bias_correct = TRUE))
  cat(seconds[["elapsed"]], "\n")
} else {
  set.seed(1)
  held <- tows[tows$set != "fit", ]
  fit <- fitted(tows[tows$set == "fit", ])
  own <- tidy(fit, "ran_pars")
  value <- function(name) own$estimate[own$term == name]
  means <- exp(predict(fit, held, nsim = 500))
  density <- function(mu) exp(mgcv::ldTweedie(held$density, mu, value("tweedie_p"), value("phi"))[, 1])
  cat(-mean(log(rowMeans(apply(means, 2, density)))), "\n")
}
