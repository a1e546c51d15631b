"""The files that users write, scenarios and recipes: their schemas, and how they are read and written."""
