"""A scenario's signals as an environment, for RLlib and for PettingZoo."""
