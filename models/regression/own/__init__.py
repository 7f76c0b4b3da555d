"""What a user's own model states, and the family that it becomes where it states its mean."""
