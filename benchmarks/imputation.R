# Rscript imputation.R FOLDER MODEL COUNT: imputes the samples that imputation.py wrote, and prints its CPU seconds.
suppressMessages({
  library(mice)
  library(mitools)
  library(survey)
})
arguments <- commandArgs(TRUE)
samples <- read.csv(file.path(arguments[1], "samples.csv"), na.strings = "", stringsAsFactors = TRUE)
model <- parse(text = arguments[2])
of_design <- c("replication", "weight", "stratum", "psu")

pooled <- function(rows) {
  imputed <- mice(rows[setdiff(names(rows), of_design)], m = as.integer(arguments[3]), printFlag = FALSE)
  designs <- lapply(complete(imputed, "all"), function(one) {
    svydesign(~psu, strata = ~stratum, weights = ~weight, data = cbind(one, rows[c("weight", "stratum", "psu")]))
  })
  capture.output(fits <- lapply(designs, function(design) eval(model)))
  found <- MIcombine(fits, df.complete = degf(designs[[1]]))
  estimate <- coef(found)
  se <- sqrt(diag(vcov(found)))
  half <- qt(0.975, found$df) * se
  data.frame(parameter = names(estimate), estimate, se, lower = estimate - half, upper = estimate + half)
}

set.seed(1)
seconds <- system.time(found <- do.call(rbind, lapply(split(samples, samples$replication), pooled)))
cat(seconds[["user.self"]] + seconds[["sys.self"]])
write.csv(found, file.path(arguments[1], "pooled.csv"), row.names = FALSE)
