# A simulated survey of addresses, from the sample as it was drawn to its final weights. See docs/guide-weighting.md.
name: own-survey
title: A simulated survey of addresses
data:
  files: [own-survey/sample.csv]
  key: address
design:
  weight: base
  strata: stratum
  psu: psu
  steps:
    - eligibility: {known: status <> 4, eligible: status <> 3, by: [renter]}
    - nonresponse: {responded: status = 1, by: [band, renter]}
    - calibrate: {method: raking, totals: own-survey/totals.csv, cap: 900}
labels:
  band: {label: Age, levels: {0: 18 to 29, 1: 30 to 44, 2: 45 to 64, 3: 65 or over}}
  renter: {label: Tenure, levels: {0: Owns, 1: Rents}}
  female: {label: Sex, levels: {0: Men, 1: Women}}
  degree: {label: Education, levels: {0: No degree, 1: Degree}}
  score: Health score
  smokes: Smoking
analyses:
  - {name: health, describe: [mean(score), mean(smokes)]}
  - {name: smoking, formula: smokes ~ C(degree) + C(female), family: bernoulli}
