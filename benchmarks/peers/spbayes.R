# Arguments: data folder, case, iterations, file for the draws, factor on the proposal variances.
suppressMessages(library(spBayes))
args <- commandArgs(TRUE)
iterations <- as.integer(args[3])
scale <- as.numeric(args[5])
set.seed(1)
if (args[2] == "bartlett") {
  d <- read.csv(file.path(args[1], "bartlett.csv"))
  seconds <- system.time(fit <- spLM(
    log(biomass) ~ elev + tc1 + tc2 + tc3, data = d, coords = cbind(d$x, d$y), cov.model = "exponential",
    starting = list(sigma.sq = 0.095, tau.sq = 0.026, phi = 0.007),
    tuning = list(sigma.sq = 0.02 * scale, tau.sq = 0.25 * scale, phi = 0.08 * scale),
    priors = list("beta.flat", sigma.sq.ig = c(2, 0.08), tau.sq.ig = c(2, 0.02), phi.unif = c(0.0015, 0.06)),
    n.samples = iterations, verbose = FALSE))
} else {
  d <- subset(read.csv(file.path(args[1], "fbc07.csv")), set == "fit")
  seconds <- system.time(fit <- spMvLM(
    list(y1 ~ 1, y2 ~ 1), data = d, coords = cbind(d$x, d$y), cov.model = "exponential",
    starting = list(A = c(1.4, -1.3, 2.5), Psi = c(7.4, 2.2), phi = c(1.1, 0.18)),
    tuning = list(A = c(0.04, 0.15, 0.015) * scale, Psi = c(0.02, 0.1) * scale, phi = c(1, 0.3) * scale),
    priors = list("beta.flat", K.iw = list(2, diag(c(3, 6))), Psi.ig = list(c(2, 2), c(7, 5)),
                  phi.unif = list(c(0.06, 0.06), c(3, 3))),
    n.samples = iterations, verbose = FALSE))
}
write.csv(as.matrix(fit$p.theta.samples), args[4], row.names = FALSE)
cat(seconds[["elapsed"]], "\n")
