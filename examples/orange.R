# Logistic growth of R's five orange trees, each with an asymptote of its own, which TMB integrates
# out. Given alpha, it prints the log likelihood and its gradient. Given nothing, it compiles.
alpha <- as.numeric(commandArgs(TRUE))
if (!length(alpha)) {
  writeLines(con = "orange.cpp", "
    #include <TMB.hpp>
    template <class Type> Type objective_function<Type>::operator()() {
      DATA_VECTOR(age); DATA_VECTOR(girth); DATA_FACTOR(tree);
      PARAMETER_VECTOR(alpha); PARAMETER_VECTOR(own);
      Type total = dnorm(own, alpha(0), Type(32), true).sum();
      for (int i = 0; i < age.size(); i++) {
        Type grown = invlogit((age(i) - alpha(1)) / alpha(2));
        total += dnorm(girth(i), own(tree(i)) * grown, alpha(3), true);
      }
      return -total;
    }")
  quit(status = TMB::compile("orange.cpp", "-O0"))
}
dyn.load(TMB::dynlib("orange"))
data <- with(Orange, list(age = age, girth = circumference, tree = factor(Tree, ordered = FALSE)))
start <- list(alpha = alpha, own = rep(alpha[1], 5))
model <- TMB::MakeADFun(data, start, random = "own", DLL = "orange", silent = TRUE)
cat(sprintf("%.17g", -c(model$fn(alpha), model$gr(alpha))), "\n")  # TMB minimises
