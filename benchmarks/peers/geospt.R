# Arguments: data folder, file of cells.
suppressMessages({library(sp); library(geospt)})
args <- commandArgs(TRUE)
stations <- read.csv(file.path(args[1], "croatia_january.csv"))
cells <- read.csv(args[2])
coordinates(stations) <- ~ x + y
coordinates(cells) <- ~ x + y
cat(system.time(rbf(temp ~ 1, stations, eta = 1e-5, rho = 0, newdata = cells, n.neigh = 10, func = "M"))[["elapsed"]], "\n")
