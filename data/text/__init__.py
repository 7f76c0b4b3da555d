"""Reading text: a file's encoding, and the YAML of a study file."""
