# Arguments: data folder, a folder of known<i>.csv and new<i>.csv, their number, the trend, the coordinates.
# Writes map<i>.csv: kriging with the best of three variogram models, fitted from gstat's own starting values.
suppressMessages({library(sp); library(gstat)})
arguments <- commandArgs(TRUE)
formula <- as.formula(paste("v ~", arguments[4]))
began <- Sys.time()
for (i in seq_len(as.integer(arguments[3])) - 1) {
  path <- function(name) file.path(arguments[2], paste0(name, i, ".csv"))
  known <- read.csv(path("known"))
  new <- read.csv(path("new"))
  coordinates(known) <- coordinates(new) <- arguments[-(1:4)]
  set.seed(0)
  lags <- variogram(formula, known[sample(nrow(known), min(nrow(known), 20000)), ])
  krige_with <- function(model) {
    krige(formula, known, new, model, nmax = if (nrow(known) > 5000) 64 else Inf, debug.level = 0)
  }
  # Where that fails, as it does on a handful of sites, a user would be left with the starting values.
  map <- tryCatch(suppressWarnings(krige_with(fit.variogram(lags, vgm(c("Exp", "Sph", "Mat"))))), error = function(e) NULL)
  if (is.null(map) || anyNA(map$var1.pred) || any(map$var1.var < 0)) {
    half <- var(residuals(lm(formula, as.data.frame(known)))) / 2
    map <- krige_with(vgm(half, "Exp", spDists(t(bbox(known)))[1, 2] / 9, half))
  }
  write.csv(data.frame(prediction = map$var1.pred, sd = sqrt(map$var1.var)), path("map"), row.names = FALSE)
}
cat(as.numeric(Sys.time() - began, units = "secs"), "\n")
