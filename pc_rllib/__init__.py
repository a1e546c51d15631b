"""Perimeter control by multi-agent reinforcement learning, on Ray RLlib and SUMO."""
