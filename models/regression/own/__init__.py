"""A user's own model: what it states, how it is fitted, and the family that it becomes where it states its mean."""
