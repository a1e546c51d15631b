"""Whether a city's model can be trusted, as its own programs run it."""
