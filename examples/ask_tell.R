# The posterior of a Box-Cox exponent, after:  boss-asktell init run.json --bound lambda=-2:2
logpost <- function(lambda) {
  y <- cars$dist / exp(mean(log(cars$dist)))
  -(nrow(cars) - 2) / 2 * log(deviance(lm((y^lambda - 1) / lambda ~ cars$speed)))
}
boss <- function(...) suppressWarnings(system2("boss-asktell", c(...), stdout = TRUE))

while (length(point <- boss("ask", "run.json", "--budget", 100))) {
  value <- logpost(scan(text = point, quiet = TRUE))
  stopifnot(is.null(attr(boss("tell", "run.json", point, sprintf("%.17g", value)), "status")))
}
stopifnot(attr(point, "status") %in% 3:4) # converged, or the budget is spent
writeLines(boss("summary", "run.json"))
