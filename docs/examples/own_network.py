"""A Q-network with layer normalisation."""

from torch import nn


def normed(inputs: int, actions: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.LayerNorm(64), nn.GELU(), nn.Linear(64, actions))
