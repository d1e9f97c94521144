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

suppressMessages({library(metafor); library(survey)})
# R reads each table back, so that it sees exactly the digits that Python does.
stored <- function(table, name) {
  file <- paste0("generated_", name, ".csv")
  write.csv(table, file, row.names = FALSE, quote = FALSE)
  read.csv(file)
}

# One period. Paule and Mandel's equation is Fay and Herriot's moment equation.
set.seed(2)
areas <- data.frame(area = 1:40, x = round(rnorm(40), 2), se = round(runif(40, 0.4, 1.6), 2))
areas$estimate <- round(10 + 2 * areas$x + rnorm(40) + rnorm(40, 0, areas$se), 2)
areas <- stored(areas, "areas")
cross_section <- function(method) {
  fit <- rma.uni(estimate ~ x, sei = se, data = areas, method = method,
                 control = list(threshold = 1e-13, tol = 1e-13, REMLf = FALSE))
  best <- blup(fit)
  list(variance = fit$tau2, llf = c(logLik(fit)), coef = c(fit$beta), se = fit$se,
       estimate = best$pred, naive_mse = best$se^2)
}
freeze(lapply(c(reml = "REML", ml = "ML", moments = "PM"), cross_section), "rma_uni", "metafor")

# A panel with holes. It holds some of every component, to keep the variances away from 0,
# which metafor's search on the log scale cannot reach.
set.seed(3)
K <- 18; periods <- 7
panel <- expand.grid(time = 1:periods, area = 1:K)[2:1]
panel$region <- (panel$area - 1) %/% 3 + 1
path <- function(count, ar, sd) c(replicate(count, stats::filter(rnorm(periods, 0, sd), ar, "recursive")))
panel$x <- round(rnorm(K)[panel$area] + rnorm(nrow(panel), 0, 0.7), 2)
panel$se <- round(runif(nrow(panel), 0.4, 1.2), 2)
panel$estimate <- with(panel, round(
  10 + path(1, 1, 0.4)[time] + (2 + path(1, 1, 0.4)[time]) * x + rnorm(K, 0, 2)[area] + path(K, 0.2, 1) +
    rnorm(K / 3, 0, 3)[region] + path(K / 3, 0.2, 0.7)[(region - 1) * periods + time] + rnorm(K * periods, 0, se), 2))
# Among the holes are a first and a last period.
panel <- stored(panel[-unique(c(1, 2 * periods, sample(nrow(panel), 12))), ], "panel")

# A random walk that starts at 0 has the covariance min(s, t) - 1. Each needs a factor of its own.
cells <- seq_len(nrow(panel))
panel$walk <- panel$level <- panel$slope <- cells
steps <- outer(panel$time, panel$time, pmin) - 1
dimnames(steps) <- list(cells, cells)
walks <- list(walk = steps * outer(panel$area, panel$area, "=="), level = steps,
              slope = steps * outer(panel$x, panel$x))

# Each random term's BLUP, by row of the panel.
effects <- function(fit) {
  found <- ranef(fit)
  sapply(names(found), function(term) {
    columns <- all.vars(as.formula(if (startsWith(term, "~")) term else paste("~", term)))
    labels <- do.call(paste, c(panel[columns], sep = " | "))
    found[[term]]$intrcpt[match(labels, trimws(rownames(found[[term]])))]
  })
}
# `variances` names the terms ~ 1 | factor, and `ar` the term ~ time | factor.
over_time <- function(random, variances, R = NULL, ar = NULL) {
  lapply(c(reml = "REML", ml = "ML"), function(method) {
    fit <- do.call(rma.mv, c(
      list(estimate ~ x, V = panel$se^2, random = random, data = panel, method = method, control = list(REMLf = FALSE)),
      if (is.null(ar)) list(R = R, Rscale = "none") else list(struct = "AR")))
    params <- as.list(setNames(fit$sigma2, paste0("sigma2.", variances)))
    if (!is.null(ar)) { # tau2 is the stationary variance, and sae_ssm's is that of the noise
      params[[paste0("sigma2.", ar)]] <- fit$tau2 * (1 - fit$rho^2)
      params[[paste0("ar.", ar)]] <- fit$rho
    }
    list(params = params, llf = c(logLik(fit)), coef = c(fit$beta), se = fit$se,
         estimate = unname(fitted(fit) + rowSums(effects(fit))))
  })
}
freeze(list(
  EBLUP2 = over_time(list(~ 1 | area, ~ 1 | walk), c("initial", "effect"), walks["walk"]),
  EBLUP3 = over_time(list(~ 1 | area, ~ 1 | walk, ~ 1 | level, ~ 1 | slope),
                     c("initial", "effect", "coef.Intercept", "coef.x"), walks),
  RaoYu = over_time(list(~ 1 | area, ~ time | area), "area", ar = "effect"),
  regions = over_time(list(~ 1 | area, ~ 1 | region, ~ time | region), c("area", "region"), ar = "region.ar1")
), "rma_mv", "metafor")

# Survey records with unequal weights. The areas cut across the strata and the PSUs.
set.seed(4)
records <- data.frame(stratum = rep(1:3, c(30, 40, 50)), psu = rep(1:24, each = 5), area = sample(6, 120, TRUE))
records$units <- c(200, 900, 400)[records$stratum]
records$psus <- c(20, 90, 25)[records$stratum]
records$weight <- round(c(7, 22, 8)[records$stratum] * runif(120, 0.6, 1.4), 1)
records$y <- round(50 + 3 * records$area + rnorm(24, 0, 6)[records$psu] + rnorm(120, 0, 8), 1)
records <- stored(records, "records")
domains <- function(...) {
  design <- svydesign(..., weights = ~weight, data = records)
  lapply(c(expansion = svytotal, hajek = svymean), function(statistic) {
    found <- svyby(~y, ~area, design, statistic)
    list(area = found$area, estimate = unname(coef(found)), variance = unname(SE(found))^2)
  })
}
freeze(list(
  stratified = domains(ids = ~1, strata = ~stratum, fpc = ~units),
  clustered = domains(ids = ~psu),
  stratified_clusters = domains(ids = ~psu, strata = ~stratum, fpc = ~psus)
), "svyby", "survey")

# Replicate weights for those records, stored as a factor for each PSU.
set.seed(5)
records$pair <- (records$psu + 1) %/% 2
records$x <- records$weight + records$stratum
factors <- function(type, strata = NULL, ...) {
  design <- svydesign(ids = ~psu, strata = strata, weights = ~weight, data = records)
  weights(as.svrepdesign(design, type = type, ...), "replication")[!duplicated(records$psu), ]
}
signs <- 2 * hadamard(27)[-1, ] - 1
sets <- list(
  jk1 = factors("JK1"), jkn = factors("JKn", ~stratum), brr = factors("BRR", ~pair),
  fay = factors("Fay", ~pair, fay.rho = 0.3), bootstrap = factors("subbootstrap", ~stratum, replicates = 20),
  jk2 = 1 + outer(1:24, 1:12, function(psu, pair) ((psu + 1) %/% 2 == pair) * (-1)^psu),
  sdr = 1 + (signs[1:24, ] - signs[c(2:24, 1), ]) / 2^1.5)
sets$negative <- sets$sdr + rnorm(length(sets$sdr), 0, 0.2)
for (set in names(sets)) colnames(sets[[set]]) <- paste0(set, "_", seq_len(ncol(sets[[set]])))
by_psu <- stored(data.frame(psu = 1:24, round(do.call(cbind, unname(sets)), 4)), "factors")
# `zeroed` records lose their full weight, and keep their replicate weights.
replicated <- function(set, type, ..., zeroed = integer(0), combined.weights = TRUE) {
  columns <- as.matrix(by_psu[records$psu, startsWith(names(by_psu), paste0(set, "_"))])
  if (combined.weights) columns <- columns * records$weight
  records$weight[zeroed] <- 0
  lapply(c(full = TRUE, mean = FALSE), function(mse) {
    design <- suppressWarnings(svrepdesign(data = records, repweights = columns, weights = ~weight, type = type,
                                           combined.weights = combined.weights, mse = mse, ...))
    each <- function(statistic, ...) {
      found <- svyby(~y, ~area, design, statistic, ...)
      list(estimate = unname(coef(found)), variance = unname(SE(found))^2)
    }
    list(expansion = each(svytotal), hajek = each(svymean), ratio = each(svyratio, denominator = ~x))
  })
}
in_stratum <- rep(c(5 / 6, 7 / 8, 9 / 10), c(6, 8, 10))
freeze(list(
  jk1 = replicated("jk1", "JK1"),
  jk2 = replicated("jk2", "JK2"),
  jkn = replicated("jkn", "JKn", rscales = in_stratum),
  brr = replicated("brr", "BRR"),
  fay = replicated("fay", "Fay", rho = 0.3),
  bootstrap = replicated("bootstrap", "bootstrap"),
  sdr = replicated("sdr", "successive-difference"),
  acs = replicated("sdr", "ACS"),
  negative = replicated("negative", "ACS"),
  zeroed = replicated("sdr", "ACS", zeroed = c(3, 40, 77)),
  factors = replicated("fay", "Fay", rho = 0.3, combined.weights = FALSE),
  scale = replicated("jk1", "JK1", scale = 0.7),
  rscales = replicated("jk2", "other", scale = 0.5, rscales = 0:11 / 6),
  fpc = replicated("jkn", "JKn", rscales = in_stratum, fpc = rep(1:3 / 10, c(6, 8, 10)), fpctype = "fraction"),
  average = replicated("fay", "bootstrap", bootstrap.average = 2)
), "svrepdesign", "survey")
