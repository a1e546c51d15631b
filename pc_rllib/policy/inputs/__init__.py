"""What a Q-network is given."""
