"""Decisions from snapshots: the baselines and the penalty."""
