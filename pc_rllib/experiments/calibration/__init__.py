"""The critical TTT and each controller's settings."""
