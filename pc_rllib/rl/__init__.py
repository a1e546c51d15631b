"""The agents on RLlib. `recipe` and `policy_file` import neither Ray nor torch."""
