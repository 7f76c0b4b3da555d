"""The publish stage: record a run, review it, and write its files."""
