"""What an episode cost, and how it ended."""
