"""Rounds of episodes on the workers, each followed by learning."""
