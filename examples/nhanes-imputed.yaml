# Depression, body mass and income among adults, with the missing values imputed.
# Files that are not in the data folder are downloaded from CDC.
#   svybayes run examples/nhanes-imputed.yaml
name: nhanes-imputed
data:
  survey: nhanes
  cycles: [2013-2014]
  tables: [DEMO, DPQ, BMX]
  missing: {DPQ020: [7, 9], DMDEDUC2: [7, 9], DMDMARTL: [77, 99]}  # refused, don't know
derive:
  low_mood: CAST(DPQ020 >= 2 AS INTEGER)  # on more than half the days of the last two weeks
  obese: CAST(BMXBMI >= 30 AS INTEGER)
labels: {low_mood: Low mood, obese: Obesity}
impute:
  auxiliary: [BMXWAIST, DMDEDUC2, DMDMARTL, RIDRETH1]
  sensitivity: {low_mood: [-1, 1, 2]}  # in log odds
analyses:
  - name: prevalence
    describe: [mean(low_mood), mean(obese)]
    domain: RIDAGEYR >= 20
  - name: model
    formula: low_mood ~ BMXBMI + INDFMPIR + RIDAGEYR + C(RIAGENDR)
    family: bernoulli
    domain: RIDAGEYR >= 20
