# Prints the seconds of the first fit with its summary, those of the best, and rho. The arguments
# name the function and its method for determinants.
suppressMessages({library(spdep); library(spatialreg)})
arguments <- commandArgs(trailingOnly = TRUE)
estimator <- get(arguments[1])
data <- read.table("data.txt")
links <- as.matrix(read.table("links.txt"))
nb <- lapply(seq_len(nrow(links)), function(i) sort(as.integer(links[i, ])))
nb <- structure(nb, class = "nb", region.id = as.character(seq_along(nb)))
w <- nb2listw(nb, style = "W")
set.seed(1)
times <- c()
while (length(times) < 2 || (length(times) < 4 && sum(times) < 20)) {
  time <- system.time(report <- summary(fit <- estimator(V1 ~ ., data, w, method = arguments[2])))
  times <- c(times, time[["elapsed"]])
}
cat(times[1], min(times), fit$rho, "\n")
