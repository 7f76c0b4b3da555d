"""Self-contained HTML pages: the report of a run, its diagnostics, and the results of a simulation."""
