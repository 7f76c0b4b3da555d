# Writes weighting.json: what R's survey package gives on the `staged` sample of tests/conftest.py.
# Run from this folder: Rscript weighting.R
suppressMessages(library(survey))
i <- 0:479
d <- data.frame(id = i, stratum = i %/% 60, psu = (i %% 60) %/% 30, odd = ((i %% 60) * (2 + (i %/% 60) %% 3)) %/% 60)
d$w <- 20 + 15 * sin(i * 1.7) + 3 * d$stratum
d$x <- sin(i * 0.37) + 0.4 * cos(d$stratum * 2 + d$psu)
d$z <- cos(i * 1.13)
d$y <- 1 + d$x - 0.5 * d$z + sin(i^2 * 0.71) + 0.3 * sin(5 * d$stratum + 3 * d$psu)
d$kind <- (i^2 %% 7) %/% 2

drawn <- svydesign(~odd, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
of <- function(design) list(weights = unname(weights(design)[i %% 12 == 0]), se = SE(svytotal(~y, design))[1])
calibrated <- function(calfun, bounds) {
  of(calibrate(drawn, ~ 0 + factor(kind) + z, c(5000, 4000, 7000, 900), calfun = calfun, bounds = bounds, epsilon = 1e-12))
}
d$lab <- i %% 5 < 2 + d$kind
phases <- function(size) {
  d$size <- size
  design <- twophase(list(~id, ~id), strata = list(NULL, ~kind), fpc = list(~size, NULL), subset = ~lab, data = d)
  found <- svymean(~ I(y + kind), design)
  list(mean = unname(coef(found)), se = SE(found)[1])
}
out <- list(
  trimmed = of(trimWeights(drawn, upper = 42, strict = TRUE)),
  logit = calibrated("logit", c(0.5, 1.9)),
  raked_within_bounds = calibrated("raking", c(0.65, 1.8)),
  twophase = list(infinite = phases(1e10), `600` = phases(600), `480` = phases(480))
)
writeLines(jsonlite::toJSON(out, digits = 10, auto_unbox = TRUE, pretty = TRUE), "weighting.json")
