# Writes effects.json: what marginaleffects and mediation give on the sample of tests/support/cohort.py.
# Run from this folder: Rscript effects.R. conda-forge has r-survey, r-marginaleffects, r-mediation and r-jsonlite.
suppressMessages({library(survey); library(marginaleffects); library(mediation)})
script <- readLines("answers.R")
eval(parse(text = script[seq_len(grep("^design <- ", script) - 1)]))
d$t <- +(uniform(0.13) < plogis(0.8 * d$x + 0.5 * (d$sex == 2) - 0.6))
d$m <- round(0.6 * d$t + 0.3 * d$x + qnorm(0.001 + 0.998 * uniform(0.17)), 6)
d$habit <- +(uniform(0.19) < plogis(d$t + 0.4 * d$x - 0.5))
shift <- 0.4 * d$t + 0.5 * d$m + 0.3 * d$t * d$m + 0.7 * d$habit
d$level <- round(d$y + shift, 6)
d$ill <- +(uniform(0.29) < plogis(0.6 * d$x + shift - 1.2))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
out <- list(sums = as.list(colSums(d[c("t", "m", "habit", "level", "ill")])))

# marginaleffects takes the covariates as fixed, so its standard errors lack their small share.
for (response in c("level", "ill")) {
  family <- if (response == "ill") quasibinomial() else gaussian()
  fit <- svyglm(reformulate("t * x + factor(sex)", response), design, family = family)
  for (estimand in c("ate", "att")) {
    rows <- if (estimand == "att") subset(d, t == 1) else d
    found <- avg_comparisons(fit, variables = list(t = 0:1), newdata = rows, wts = "w")
    out[[paste(response, estimand)]] <- list(mean = found$estimate, se = found$std.error)
  }
}

# mediate() simulates, so it is given many draws, and ten copies of the rows, which leave its models little uncertainty.
set.seed(1)
many <- d[rep(seq_len(nrow(d)), 10), ]
many$v <- many$w / mean(many$w)
for (response in c("level", "ill")) for (mediator in c("m", "habit")) {
  model <- function(terms, of) {
    formula <- reformulate(terms, of)
    if (of %in% c("ill", "habit")) glm(formula, binomial(), many, weights = v) else lm(formula, many, weights = v)
  }
  fits <- suppressWarnings(list(model("t + x", mediator), model(paste("t *", mediator, "+ x"), response)))
  found <- mediate(fits[[1]], fits[[2]], treat = "t", mediator = mediator, sims = 500)
  out[[paste(response, mediator)]] <- list(mean = c(found$z0, found$d1, found$tau.coef))
}
writeLines(jsonlite::toJSON(out, digits = I(8), auto_unbox = TRUE, pretty = TRUE), "effects.json")
