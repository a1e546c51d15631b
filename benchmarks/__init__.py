"""`make bench`: each cost beside its yardstick, in one run. docs/results.md explains the rows."""
