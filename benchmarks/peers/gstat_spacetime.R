# Arguments: data folder, a file for the predictions, and stations. Each of those from all the others, with 50 neighbours.
suppressMessages({library(sp); library(spacetime); library(gstat)})
arguments <- commandArgs(TRUE)
table <- read.csv(file.path(arguments[1], "pm10.csv.gz"))
stations <- table[!duplicated(table$station), ]
days <- sort(unique(as.POSIXct(table$date, "UTC")))  # krigeST seeks neighbours in seconds
as_series <- function(rows) {
  index <- cbind(match(rows$station, stations$station), match(as.POSIXct(rows$date, "UTC"), days))
  order <- order(index[, 2], index[, 1])
  STSDF(SpatialPoints(stations[c("x", "y")]), days, rows[order, "pm10", drop = FALSE], index[order, ])
}
model <- vgmST("sumMetric", space = vgm(16.4, "Sph", 67000), time = vgm(9.3, "Exp", 0.9),
               joint = vgm(91.5, "Sph", 999000, 7.3), stAni = 185000)
attr(model, "temporal unit") <- "days"
found <- NULL
seconds <- system.time(for (station in arguments[-(1:2)]) {
  held <- as_series(table[table$station == station, ])
  result <- suppressWarnings(krigeST(pm10 ~ 1, as_series(table[table$station != station, ]), held, model, nmax = 50,
                                     stAni = 185000 / 86400, progress = FALSE))
  found <- rbind(found, data.frame(observed = held$pm10, prediction = result$var1.pred))
})[["elapsed"]]
write.csv(found, arguments[2], row.names = FALSE)
cat(seconds / nrow(found), "\n")
