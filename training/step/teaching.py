"""Prune a network, and let the whole one teach it (Hinton, Vinyals and Dean, 2015)."""

import onnxruntime
from torch import nn

from sosboost.boosting.learned import network_file
from sosboost.boosting.step_inputs import VIEWS
from training.step.fitting import CAUTION
from training.step.integers import IntegerNetwork
from training.step.pools import Pool

KEPT_BLOCKS = {"fine_in": [0], "middle_in": [1], "coarse": [], "middle_out": [1], "fine_out": [0]}
"""Of each part, the block whose loss cost most on simulated cameras."""

# Most of a first estimate's error is beyond any network, and makes the true answer a noisy guide.
_TEACHERS_SHARE = 0.6


def pruned(network: IntegerNetwork) -> IntegerNetwork:
    """`network` is one that was read from its file, so that all its blocks have the same units."""
    for part, kept in KEPT_BLOCKS.items():
        blocks = network.real.get_submodule(part)
        setattr(network.real, part, nn.Sequential(*(blocks[index] for index in kept)))
        for index in range(len(kept), len(blocks)):
            del network.log_units[f"{part}_{index}"]
    return network


def mix_in_answers(teacher: str, pool: Pool) -> None:
    """Move the corrections in `pool` towards those of the installed network `teacher`."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(network_file(teacher), options)
    for index, planes in enumerate(pool.planes):
        views, conditions = (part.numpy() for part in pool.whole(index)[:2])
        answer = session.run(None, {"views": views, "conditions": conditions})[0][0]
        # The teacher was cautious already, so the loss must not shrink its answer again.
        planes[:, VIEWS] += _TEACHERS_SHARE * ((1 + CAUTION) * answer - planes[:, VIEWS])
