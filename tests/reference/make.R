# Freezes R's figures for the generated tables in this folder: Rscript make.R
# Needs Debian's r-cran-lme4, r-cran-metafor, r-cran-survey and r-cran-jsonlite.
suppressMessages({library(lme4); library(jsonlite)})
freeze <- function(figures, name, packages) {
  figures$versions <- sapply(packages, function(p) format(packageVersion(p)), simplify = FALSE)
  write_json(figures, paste0(name, ".json"), digits = 12, auto_unbox = TRUE)
}

set.seed(1)
counts <- data.frame(area = 1:80, x = round(rnorm(80), 2), n = sample(15:120, 80, TRUE))
counts$events <- rbinom(80, counts$n, plogis(-2.5 + 0.5 * counts$x + rnorm(80, 0, 0.5)))
write.csv(counts, "generated_counts.csv", row.names = FALSE)
# The standard errors take the variance as known, as coefficients() does.
mixed <- function(formula, family) {
  fit <- glmer(formula, counts, family, nAGQ = 25)
  list(coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(suppressWarnings(vcov(fit, use.hessian = FALSE)))))),
       variance = VarCorr(fit)$area[1])
}
freeze(list(
  binomial = mixed(cbind(events, n - events) ~ x + (1 | area), binomial),
  poisson = mixed(events ~ x + offset(log(n)) + (1 | area), poisson)
), "glmer", "lme4")
