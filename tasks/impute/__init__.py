"""The imputation stage: from a table with gaps to completed versions of it, and the analyses of those."""
