"""`make bench`: each cost beside its yardstick, in one run. docs/performance.md explains the rows."""
