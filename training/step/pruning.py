"""Prune a network to the size of the one for photos."""

from torch import nn

from training.step.integers import IntegerNetwork

KEPT_BLOCKS = {"fine_in": [0], "middle_in": [1], "coarse": [], "middle_out": [1], "fine_out": [0]}
"""Of each part, the block whose loss cost most on simulated cameras."""


def pruned(network: IntegerNetwork) -> IntegerNetwork:
    """`network` is one that was read from its file, so that all its blocks have the same units."""
    for part, kept in KEPT_BLOCKS.items():
        blocks = network.real.get_submodule(part)
        setattr(network.real, part, nn.Sequential(*(blocks[index] for index in kept)))
        for index in range(len(kept), len(blocks)):
            del network.log_units[f"{part}_{index}"]
    return network
