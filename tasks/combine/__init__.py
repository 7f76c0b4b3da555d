"""The combine stage: pool imputations, and compute what spans several fits."""
