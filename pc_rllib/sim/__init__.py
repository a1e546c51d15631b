"""One SUMO run: signal timing, snapshots and measures."""
