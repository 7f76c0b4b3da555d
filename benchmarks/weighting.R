# The chain of benchmarks/weighting.py in R: Rscript weighting.R DATA.csv [calibrate | rake]
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
margins <- c("sex", "age", "region", "education")
totals <- lapply(margins, function(name) tapply(d$w, d[[name]], sum) * 1.1)
for (name in margins) d[[name]] <- factor(d[[name]])
weights <- as.matrix(d[c("w", grep("^rep", names(d), value = TRUE))])
d <- d[grep("^rep", names(d), invert = TRUE)]

start <- proc.time()
# survey has no step for nonresponse, so this is the quickest plain R.
factors <- rowsum(weights, d$class) / rowsum(weights * d$responded, d$class)
kept <- d$responded == 1
drawn <- weights[kept, ]
weights <- drawn * factors[d$class[kept] + 1, ]
design <- svrepdesign(
  data = d[kept, ], weights = weights[, 1], repweights = weights[, -1], type = "successive-difference",
  combined.weights = TRUE, mse = TRUE
)
if (identical(arguments[2], "rake")) {
  tables <- Map(function(name, own) setNames(data.frame(names(own), c(own)), c(name, "Freq")), margins, totals)
  design <- rake(design, lapply(margins, reformulate), tables, control = list(maxit = 50), compress = FALSE)
} else {
  population <- unname(c(sum(totals[[1]]), unlist(lapply(totals, `[`, -1))))
  design <- calibrate(design, reformulate(margins), population, calfun = "raking", compress = FALSE)
}
# trimWeights caps a replicate's weights as they are, and not for each copy of a row, so this is plain R too.
trimmed <- function(w, copies) {
  capped <- FALSE
  while (any(over <- w > 2500 * copies & !capped)) {
    capped <- capped | over
    w <- w + copies * sum(w[over] - 2500 * copies[over]) / sum(copies[!capped])
    w[capped] <- 2500 * copies[capped]
  }
  w
}
raked <- weights(design, "analysis")
design$repweights <- sapply(seq_len(ncol(raked)), function(r) trimmed(raked[, r], drawn[, r + 1] / drawn[, 1]))
design$pweights <- trimmed(weights(design, "sampling"), rep(1, sum(kept)))
found <- svymean(~y, design)
cat(sum((proc.time() - start)[1:2]), coef(found), SE(found), "\n")
