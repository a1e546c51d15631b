"""The Q-networks."""
