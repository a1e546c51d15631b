"""The one search, under both `study` and `calibrate`: candidates, a race between them, and what it shows."""
