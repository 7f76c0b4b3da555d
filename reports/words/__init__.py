"""Numbers, names and findings in words."""
