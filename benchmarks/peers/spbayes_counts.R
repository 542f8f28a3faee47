# Arguments: data folder, case, batches of 50 iterations, file for the draws. The first fifth adapts, and is not charged.
suppressMessages(library(spBayes))
args <- commandArgs(TRUE)
batches <- as.integer(args[3])
set.seed(1)
if (args[2] == "gambia") {
  d <- read.csv(file.path(args[1], "gambia_villages.csv"))
  own <- list(formula = positive ~ netuse + phc, family = "binomial", weights = d$tested)
  start <- list(beta = c(0.3, -0.9, -0.4), sigma.sq = 0.8, phi = 1.2e-4, w = 0)
  steps <- list(beta = c(0.1, 0.1, 0.1), sigma.sq = 0.4, phi = 0.5, w = 0.7)
  bounds <- c(1e-5, 1e-3)
} else {
  d <- read.csv(file.path(args[1], "rongelap.csv"))
  own <- list(formula = count ~ 1, family = "poisson", weights = d$seconds)
  start <- list(beta = 1.83, sigma.sq = 0.3, phi = 0.01, w = log(d$count / d$seconds) - 1.83)
  steps <- list(beta = 0.003, sigma.sq = 0.3, phi = 0.4, w = 0.05)
  bounds <- c(1e-3, 5e-2)
}
seconds <- system.time(fit <- do.call(spGLM, c(own, list(
  data = d, coords = cbind(d$x, d$y), cov.model = "exponential", starting = start, tuning = steps,
  priors = list("beta.flat", sigma.sq.ig = c(2, 0.5), phi.unif = bounds),
  amcmc = list(n.batch = batches, batch.length = 50, accept.rate = 0.43), verbose = FALSE))))
write.csv(as.matrix(fit$p.beta.theta.samples)[-seq_len(10 * batches), ], args[4], row.names = FALSE)
cat(0.8 * seconds[["elapsed"]], "\n")
