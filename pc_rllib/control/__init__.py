"""Decisions from snapshots: baselines, observation, reward and penalty."""
