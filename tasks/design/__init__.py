"""The design stage: from the table to strata, PSUs, weights and replicates."""
