"""Built-in scenarios and the shipped policy."""
