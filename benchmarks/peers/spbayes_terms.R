# Arguments: data folder, model, iterations. It prints the seconds, and then the least ESS or the held-out RMSE.
suppressMessages({library(spBayes); library(coda)})
args <- commandArgs(TRUE)
count <- as.integer(args[3])
set.seed(1)
timed <- function(work) system.time(work)[["elapsed"]]
kept <- function(draws) as.matrix(draws)[-seq_len(count / 5), ]  # the first fifth adapts, and is not charged
batches <- list(n.batch = count / 50, batch.length = 50, accept.rate = 0.43)
if (args[2] == "spSVC") {
  d <- na.omit(read.csv(file.path(args[1], "pm10_europe.csv")))
  d$excess <- d$modelled - 5
  seconds <- timed(fit <- spSVC(
    observed ~ excess, data = d, coords = cbind(d$x, d$y), svc.cols = 1:2, cov.model = "exponential", amcmc = batches,
    starting = list(phi = c(0.003, 0.01), sigma.sq = c(0.9, 0.06), tau.sq = 0.5),
    tuning = list(phi = c(0.5, 1), sigma.sq = c(0.2, 0.5), tau.sq = 0.05),
    priors = list(phi.Unif = list(rep(0.001, 2), rep(0.02, 2)), sigma.sq.IG = list(c(2, 2), c(0.5, 0.1)), tau.sq.IG = c(2, 0.2)),
    verbose = FALSE))
  cat(0.8 * seconds, min(effectiveSize(kept(fit$p.theta.samples))), "\n")
} else if (args[2] == "spMvGLM") {
  d <- read.csv(file.path(args[1], "bartlett_species.csv"))
  d <- d[seq(1, nrow(d), 3), ]
  beta <- c(coef(glm(hemlock ~ elev, binomial, d)), coef(glm(spruce ~ elev, binomial, d)))
  seconds <- timed(fit <- spMvGLM(
    list(hemlock ~ elev, spruce ~ elev), "binomial", data = d, coords = cbind(d$x, d$y), cov.model = "exponential",
    starting = list(beta = beta, phi = c(0.005, 0.003), A = c(1, 0, 1), w = 0),
    tuning = list(beta = c(0.1, 1e-6, 0.1, 1e-6), phi = c(0.5, 0.5), A = rep(0.1, 3), w = 0.5),
    priors = list("beta.flat", phi.unif = list(rep(3e-4, 2), rep(0.015, 2)), K.iw = list(3, diag(2))),
    amcmc = batches, verbose = FALSE))
  cat(0.8 * seconds, min(effectiveSize(kept(fit$p.beta.theta.samples))), "\n")
} else {
  d <- read.csv(file.path(args[1], "northeast_temperature.csv.gz"))
  d$known <- replace(d$temp, held <- seq_len(nrow(d)) %% 10 == 0, NA)
  wide <- reshape(d[c("x", "y", "elev", "month", "known")], idvar = c("x", "y", "elev"), timevar = "month", direction = "wide")
  months <- max(d$month)
  each <- function(value) rep(value, months)
  reach <- max(iDist(cbind(wide$x, wide$y)))
  seconds <- timed(fit <- spDynLM(
    lapply(paste0("known.", seq_len(months), " ~ elev"), as.formula), data = wide, coords = cbind(wide$x, wide$y),
    starting = list(beta = rep(0, 2 * months), phi = each(6 / reach), sigma.sq = each(2), tau.sq = each(1), sigma.eta = diag(0.01, 2)),
    tuning = list(phi = each(2)), get.fitted = TRUE, cov.model = "exponential", n.samples = count, verbose = FALSE,
    priors = list(beta.0.Norm = list(c(0, 0), diag(1000, 2)), phi.Unif = list(each(1.5 / reach), each(60 / reach)),
                  sigma.sq.IG = list(each(2), each(1)), tau.sq.IG = list(each(2), each(0.1)), sigma.eta.IW = list(2, diag(0.001, 2)))))
  row <- match(paste(d$x, d$y, d$elev), paste(wide$x, wide$y, wide$elev)) + nrow(wide) * (d$month - 1)
  means <- rowMeans(fit$p.y.samples[row[held], -seq_len(count / 2)])
  cat(seconds, sqrt(mean((means - d$temp[held])^2)), "\n")
}
