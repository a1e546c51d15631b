"""Where episodes run: a Ray cluster, or one child process."""
