"""The agents on RLlib. `recipe` imports neither Ray nor torch."""
