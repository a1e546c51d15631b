"""New timings for the own programs: a model proposes them, and simulations decide."""
