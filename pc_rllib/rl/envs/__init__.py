"""The cordon as an environment, for RLlib and for PettingZoo."""
