"""What rebuilds docs/results.md: the runs, their tables, and a look at the agents' behaviour."""
