# Prints the seconds that lagsarlm takes with its summary, and its estimate of rho.
suppressMessages({library(spdep); library(spatialreg)})
data <- read.table("data.txt")
links <- as.matrix(read.table("links.txt"))
nb <- lapply(seq_len(nrow(links)), function(i) sort(as.integer(links[i, ])))
nb <- structure(nb, class = "nb", region.id = as.character(seq_along(nb)))
w <- nb2listw(nb, style = "W")
time <- system.time(report <- summary(fit <- lagsarlm(V1 ~ ., data, w, method = "LU")))
cat(time[["elapsed"]], fit$rho, "\n")
