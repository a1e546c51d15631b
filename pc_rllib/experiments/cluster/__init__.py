"""Ray, and the workers that run episodes on it."""
