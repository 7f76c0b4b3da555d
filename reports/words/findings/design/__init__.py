"""The words of findings about the design, the weighting steps and imputation."""
