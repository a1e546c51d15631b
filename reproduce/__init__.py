"""What rebuilds the results in docs: the runs, their tables, and a look at the agents' behaviour."""
