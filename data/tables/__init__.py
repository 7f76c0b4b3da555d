"""The table of a study's rows: finding its columns, reading their values, and where they came from."""
