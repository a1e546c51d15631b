"""Charges each signal for how unevenly its legs queue."""

from pc_rllib import Network, Snapshot


def fairness(network: Network, snapshot: Snapshot) -> list[float]:
    return [-0.1 * snapshot.leg_halted[legs].std() for legs in network.leg_slices]
