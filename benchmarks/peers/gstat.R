# Arguments: data folder, case. Prints the best time of two.
suppressMessages({library(sp); library(gstat)})
args <- commandArgs(TRUE)
walker <- read.csv(file.path(args[1], "walker_exhaustive.csv.gz"))
coordinates(walker) <- ~ x + y
every <- function(k) walker[seq(1, nrow(walker), k), ]
model <- vgm(57000, "Sph", 48, 6000)
work <- switch(args[2],
  variogram = function() variogram(V ~ 1, walker[1:26000, ], cutoff = 100, width = 5),
  local = function() krige(V ~ 1, every(7), walker, model, nmax = 32, debug.level = 0),
  validation = function() krige.cv(V ~ 1, every(167), model = model, verbose = FALSE),
  simulation = function() krige(V ~ 1, every(167), walker, model, nmax = 32, nsim = 100, beta = 278, debug.level = 0))
cat(min(replicate(if (args[2] == "simulation") 1 else 2, system.time(work())[["elapsed"]])), "\n")
