"""A controller that plans: each signal plays its next stages through."""
