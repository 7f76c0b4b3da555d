# A sentence about every study key, by section, in the order of the reference. generate.py refuses a key that is missing.
study:
  name: The study's name, which is also the name of its output folder. Use letters, digits, - and _.
  title: The title of the report.
  parameters: Default values for each `${name}` in the file, so that [one study serves every period](guide-production.md#one-study-for-every-period).
  data: The [files](data.md) or the [survey preset](surveys.md) to read.
  derive: New columns, each defined by a DuckDB expression.
  design: How the sample was [drawn and weighted](study.md#design).
  impute: Which missing values to impute. Write `true`, a list of variables, or a section.
  analyses: The descriptions and models to compute.
  contrasts: Named [functions of the estimates](answers.md#contrasts), such as differences and ratios.
  level: The probability of the published intervals.
  sampler: How many draws to make, and [how to sample](adjustment.md#sampling).
  labels: What the report calls each column, level and analysis. Text alone is a label.
  report: What the [report](report.md) shows and withholds.
  schedule: When `svybayes serve` runs the study. Text alone is a cron expression.
  expect: What must hold for a run to [become the latest](running.md#guarding-what-analysts-read).
data:
  files: The files to read. The first entry gives the rows, later entries are joined to it, and a list within the list is stacked.
  key: The columns on which the files are joined.
  missing: For each column, the codes that mean a missing value.
  survey: The name of a [survey preset](surveys.md), such as `nhanes`.
  cycles: The preset's cycles or years to read.
  tables: The preset's tables to read.
  imputations: Where the files hold [multiple imputations](data.md#multiple-imputations).
data.files:
  path: A file, folder, pattern or URL.
  connection: The environment variable or Prefect block that holds a database server's address.
  table: The table or view to read from a database.
  query: A query to run on a database server, in place of `table`.
  columns: For a fixed-width file, the first and last character of each column, counting from 1.
  codebook: The file that describes a fixed-width file's layout.
  format: The file's format, where its name does not tell.
  encoding: The text encoding, such as `windows-1252`.
  delimiter: The character between the fields of a text file.
  decimal: The decimal mark of a text file.
  sheet: The sheet to read from a workbook.
  member: The file to read from an archive.
  sha256: The checksum that the file must have.
  rename: New names for columns, as old name and new name.
  types: Columns to read as text or as numbers, whatever they look like.
  cycle: The survey cycle that the file belongs to.
  summarise: Aggregate expressions that reduce a file with several rows for each key to one row.
  key: The columns on which this file is joined, if they are not the study's key.
data.imputations:
  column: The column that numbers the imputations, where they are stacked as rows.
  variables: For each imputed variable, a pattern or a list of the columns that hold its versions.
design:
  weight: The column of survey weights.
  strata: The column of strata, or one column for each stage, outermost first.
  psu: The column of clusters, or one column for each stage. Without it, each row is its own PSU.
  fpc: The column of population counts or sampling fractions, or one column for each stage.
  pps: Says that PSUs were drawn in proportion to size without replacement. `fpc` then holds each one's probability.
  lonely_psu: What to do with a stratum that has only one PSU.
  df: The degrees of freedom that the agency states.
  replicates: Replicate weights, either [published](study.md#published-replicates) or [built](study.md#built-replicates).
  calibrate: Population totals that the weights [must meet](weighting.md#calibration), as a last step.
  steps: The [weighting steps](weighting.md), in order. Each item has exactly one key.
design.replicates:
  method: The replication method.
  columns: A regular expression that matches the whole names of the published replicate weights.
  count: How many published replicates there must be, or how many random ones to build.
  rho: Fay's coefficient.
  scale: The multiplier of the sum of squares, if it is not the method's usual one.
  rscales: Each replicate's own multiple of the scale, as in R.
  center: Whether deviations are taken from the full estimate or from the replicates' mean.
  seed: The seed for random replicates.
design.calibrate:
  method: The calibration function.
  totals: For each column, a count for each level or a sum. It may also be the path of a table of totals.
  bounds: The least and the most that a weight may be multiplied by.
  cap: The largest calibrated weight allowed.
  household: The columns that identify a household, whose members then share one weight.
  reference: A survey that estimates the totals, in place of `totals`.
  df: The degrees of freedom of the standard errors in a table of totals.
design.calibrate.reference: &other-survey
  data: The path of the reference survey's file.
  design: The reference survey's design.
  derive: New columns of the reference survey.
  domain: A condition that picks the reference survey's rows that belong to the sample's population.
  model: The terms on which the sample is made to agree with the reference survey.
design.steps:
  eligibility: Share out the weight of rows of unknown eligibility, and drop ineligible rows.
  nonresponse: Give the weight of nonrespondents to respondents.
  phase: Weight a second phase of sampling.
  reference: Weight an opt-in sample to a probability survey.
  trim: Cap the largest weights.
  calibrate: Make the weights meet population totals.
design.steps.eligibility:
  known: A condition that is true where eligibility is known. Without it, every row's is known.
  eligible: A condition that is true for eligible rows.
  by: The columns that define adjustment classes.
  model: The terms of a propensity model, in place of classes.
design.steps.nonresponse:
  responded: A condition that is true for respondents.
  by: The columns that define adjustment classes.
  model: The terms of a response propensity model, in place of classes.
design.steps.phase:
  selected: A condition that is true for the rows in the second phase.
  strata: The strata of the second phase.
  model: The terms of a model of selection, in place of strata.
design.steps.reference:
  <<: *other-survey
  outcome: A model of the outcome, which makes the estimate of its mean doubly robust.
  family: The family of the outcome model.
design.steps.trim:
  cap: The largest weight allowed.
  times_median: The cap as a multiple of the median weight, in place of `cap`.
  by: Classes that each keep their total weight.
impute:
  variables: The variables to impute. Without it, those that the analyses need are imputed.
  count: How many imputations to make.
  auxiliary: Further columns that help to predict the missing values.
  where: For a variable that applies only to some rows, the condition under which it applies.
  types: The type of a variable, where the data do not tell.
  iterations: How many iterations a chain makes before its first imputation.
  sensitivity: For each variable, the amounts by which to shift its imputed values in a sensitivity analysis.
analyses:
  name: The analysis's name. Use letters, digits, - and _.
  describe: The [statistics to estimate](study.md#describing-the-population) without a model, such as `mean(x)`.
  formula: The [model's formula](models.md#formulas).
  family: The [distribution of the response](models.md#families).
  link: The link function, if it is not the family's default.
  domain: A DuckDB condition that picks the rows, or a list of [labelled exclusions](papers.md#exclusions).
  by: Columns whose subgroups are each analysed separately.
  weight: A weight column to use in place of the design's, such as a subsample's.
  standardize: For each column, the standard population's size at each level, or `us2000`.
  breakdowns: Columns that are each tabulated alone within every subgroup, for a [book](guide-book.md).
  change: The column over whose levels each cell's change is estimated.
  map: The outlines for a book's map.
  trend: The column of `by` over which to [test a trend](answers.md#trends-over-cycles).
  layout: Lays a description out with a line for each variable, as in a [paper's Table 1](papers.md).
  exposure: The variable whose [association with the response](papers.md#one-exposure-in-several-models) is the question.
  adjust_for: For each of an exposure's models, its name and the terms that it adds.
  subgroups: Columns within whose levels the exposure's association is also estimated.
  margins: Variables for which to publish [predictive margins](answers.md#margins).
  slopes: Variables for which to publish [average slopes](answers.md#slopes-and-curves).
  curves: Variables along which to publish the [predicted response](answers.md#slopes-and-curves).
  effect: A treatment whose [average effect](effects.md) to estimate.
  mediation: A treatment and a mediator, for [direct and indirect effects](effects.md).
  attributable: Exposures whose [attributable fractions](effects.md) to estimate.
  checks: Whether to set the data beside the model's [posterior predictions](answers.md#is-the-model-any-good).
  compare: "`true`, or the name of a set of analyses, to [compare models](answers.md#is-the-model-any-good)."
  priors: The [prior](models.md#priors) of each parameter.
  borrow: An [earlier run](priors.md#borrowing-from-an-earlier-run) whose posterior becomes the prior.
  prior_predictive: Whether to show [what the priors predict](priors.md#what-the-priors-predict).
  prior_sensitivity: "`true`, or the factors by which to [widen the priors](priors.md#how-much-the-estimates-depend-on-the-priors) in further fits."
  offset: An offset to add to the linear predictor.
  trials: The number of trials of a binomial response.
  latent: How the `poisson-lognormal` family treats its latent effects.
  censored: The response's [limits of detection or top codes](models.md#limits-of-detection-and-top-codes).
  misclassification: The error rates of a [test that is sometimes wrong](models.md#tests-that-are-sometimes-wrong).
  ties: How a [Cox model](answers.md#survival) handles tied times.
  times: The times at which to publish survival estimates.
  weighting: How a [mixed model](mixed.md) weights its rows and groups.
  group_weights: Where a mixed model's group weights come from.
  group_sizes: The column that holds each group's population size, for a mixed model.
  areas: The areas for which to make [small-area estimates](areas.md).
  model: A [model of your own](models.md#models-of-your-own), as `module:name`.
  method: The method of inference. See [other methods](methods.md).
  adjust: How the draws [get the design's spread](adjustment.md#the-adjustment).
  small_sample: How the draws are [widened for few PSUs](adjustment.md#few-psus).
  store_draws: Whether the run publishes this analysis's draws.
  selection: For [`fully-bayes`](methods.md#fully-bayes), the terms of the model of the inclusion probabilities.
  moments: For [`betel`](methods.md#betel) and `etbb`, the moment conditions. Your own are named as `module:name`.
  quantile: For [`betel`](methods.md#betel) and `etbb`, the quantile to estimate.
  propensity: For [`betel`](methods.md#betel) and `etbb`, the model of the propensity in a doubly robust estimate.
  outcome: For [`betel`](methods.md#betel) and `etbb`, the model of the outcome in a doubly robust estimate.
  functionals: For [`etbb`](methods.md#etbb), further summaries of the population's distribution to publish.
  expensive: For [`case-cohort`](methods.md#case-cohort), the covariates that were measured only on the cases and the subcohort.
  auxiliary: For [`case-cohort`](methods.md#case-cohort), columns known for the whole cohort that predict the expensive covariates.
  covariate_model: For [`case-cohort`](methods.md#case-cohort), the model of the expensive covariates.
  composition: For [`case-cohort`](methods.md#case-cohort), covariates that are parts of a whole.
analyses.change:
  over: The column, such as the year. Each cell is compared with the level before its own.
  order: The levels from first to last, where sorting would not give that order.
analyses.map:
  file: The path of a GeoJSON file.
  by: The column of `by` whose levels the outlines show.
  key: The GeoJSON property that names an area, if its name is not that of the column.
analyses.trend:
  over: A column of `by`.
analyses.exposure:
  variable: The exposure's column.
  per: The increase in the exposure that its estimate is for.
  quantiles: How many groups of equal weight to compare as well.
  curve: Whether to fit a dose-response curve.
  knots: The number of knots of that curve.
analyses.margins:
  <<: &focus
    variable: The variable to vary.
    at: The values to set it to.
    within: A column. Predictions are averaged over the rows in each of its levels.
    given: A column that is set to each of its levels for everyone.
  reference: A further level to compare with.
analyses.slopes: *focus
analyses.curves:
  <<: *focus
  reference: The value that the curve is compared with.
  scale: The scale of the curve's height.
analyses.effect:
  treatment: The treatment's column.
  at: The untreated value, and then the treated one.
  estimand: The average effect in everyone (`ate`) or in the treated (`att`).
  method: Standardisation, inverse probability weighting, or its augmented form.
  propensity: The terms of the propensity model. By default they are the formula's other terms.
analyses.mediation:
  treatment: The treatment's column.
  mediator: The mediator's own formula, such as `m ~ t + x`.
  at: The untreated value, and then the treated one.
  family: The mediator's family. A mediator with two values is `bernoulli` by default.
analyses.attributable:
  variable: The exposure's column.
  reference: The level that means no exposure.
analyses.borrow:
  run: The folder of a study, for its latest run, or the folder of one run.
  analysis: The analysis to borrow from, if the run has several models.
  weight: The power to which the earlier posterior is raised.
  parameters: The parameters to borrow. By default they are all that the two models share.
analyses.censored:
  below: A number or a column. A response at or below it is known only to be that low.
  above: A number or a column. A response at or above it is known only to be that high.
analyses.misclassification:
  sensitivity: A number, or a prior such as `beta(104, 20)`.
  specificity: A number, or a prior such as `beta(104, 20)`.
analyses.areas:
  by: The column that names each row's area.
  population: The path of a table of the population in each area.
  count: The population table's column of counts.
  se: The column of standard errors, where the data are direct estimates.
  neighbours: The path of a table of neighbouring areas, or the word `map` to derive them from the map.
  map: The path of a GeoJSON file of the areas.
  map_key: The GeoJSON property that names an area, if its name is not that of `by`.
  regions: Columns of the population table that group the areas into regions.
  below: Estimates the share of units whose response is below this value.
  exceeds: Gives the probability that an area's value is above this value.
  benchmark: Whether to make the areas agree with the direct estimate of the whole.
contrasts:
  value: The expression.
  against: The value that the p-value tests against.
sampler:
  chains: The number of chains.
  draws: The number of draws in each chain, after warm-up.
  warmup: The number of warm-up iterations. It adapts unless it is given.
  target_accept: The acceptance rate that NUTS aims for. It adapts unless it is given.
  seed: The seed of the random numbers.
  surrogate: Whether to sample a polynomial in place of the density, where a check finds them alike.
labels:
  label: What to call the column or analysis.
  levels: What to call each level, in the order in which to show them.
report:
  question: The question with which the findings open.
  suppress: "`true` withholds estimates that fail the NCHS presentation standards. A section gives your own rules."
  tables: The tables to show, in order. By default all are shown.
  figures: The figures to show, in order. By default all are shown.
report.suppress:
  min_n: Withholds an estimate from fewer rows than this.
  max_rse: Withholds an estimate whose relative standard error is above this fraction.
  nchs: Whether the NCHS presentation standards apply as well.
report.tables:
  analyses: The analyses whose tables or figures to show.
  kind: Shows only the tables or figures of this kind.
  title: A title in place of the automatic one.
schedule:
  cron: A cron expression.
  timezone: The time zone in which it is read.
expect:
  rows: The range of the number of rows. A range may be written as `[min, max]`, or as the one value allowed.
  weight_total: The range of the sum of the weights.
  variables: The range of each column's values.
  levels: For each column, all the values that it may hold.
  missing: For each column, the largest share of rows that may be missing.
  rules: SQL conditions that must not be false on any row.
  estimates: The ranges in which estimates must lie.
  largest_shift: How far an estimate may move from the latest run, in standard errors.
expect.rows: &range
  min: The smallest value allowed.
  max: The largest value allowed.
expect.estimates:
  analysis: The analysis's name.
  parameter: The estimate's name.
  subgroup: The subgroup. Without it, the range holds for every subgroup.
  <<: *range
