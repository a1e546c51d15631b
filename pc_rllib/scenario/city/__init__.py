"""A user's SUMO scenario: copying it, and choosing its region."""
