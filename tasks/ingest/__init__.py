"""The ingest stage: from a study's files to one table."""
