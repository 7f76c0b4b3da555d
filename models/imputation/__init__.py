"""Multiple imputation by chained equations that hold the design and are compatible with the analyses."""
