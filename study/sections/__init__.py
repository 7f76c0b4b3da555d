"""The sections of a study file other than `analyses`, whose keys are in `study.keys`."""
