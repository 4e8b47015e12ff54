# The log posterior of a Box-Cox exponent for R's cherry trees, with a smooth in girth.
lambda <- as.numeric(commandArgs(trailingOnly = TRUE))

# Dividing by the geometric mean makes the transform's Jacobian 1 for every lambda.
scaled <- trees$Volume / exp(mean(log(trees$Volume)))
trees$z <- if (lambda == 0) log(scaled) else expm1(lambda * log(scaled)) / lambda
fit <- mgcv::gam(z ~ s(Girth, k = 5) + Height, data = trees, method = "REML")

# The REML score is minus the log marginal likelihood. print() would round it to 7 digits.
cat(sprintf("%.17g\n", -fit$gcv.ubre))
