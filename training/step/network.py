"""The learned step's network: a three-level U-Net of residual blocks, at half resolution."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional

from sosboost.boosting.step_inputs import CONDITIONS, VIEWS

FINE, MIDDLE, COARSE = 48, 64, 128
BLOCKS = {"fine_in": 1, "middle_in": 2, "coarse": 1, "middle_out": 2, "fine_out": 2}
"""How many residual blocks each part has, unless the network was pruned."""


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second.weight.data *= 0.3

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(functional.relu(self.first(features), inplace=True))


def _blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(Residual(width) for _ in range(count)))


class StepNetwork(nn.Module):
    """Views (N, C * VIEWS, H, W) and conditions (N, CONDITIONS) to a correction (N, C, H, W).

    C is 1 or 3, and H and W are multiples of 8. Gray uses the weights of luminance.
    """

    def __init__(self, blocks: Mapping[str, int] = BLOCKS) -> None:
        super().__init__()
        self.head = nn.Conv2d(3 * VIEWS * 4, FINE, 3, padding=1)
        self.embed = nn.Sequential(
            nn.Linear(CONDITIONS, 48), nn.ReLU(), nn.Linear(48, FINE + MIDDLE)
        )
        self.fine_in = _blocks(FINE, blocks["fine_in"])
        self.to_middle = nn.Conv2d(FINE, MIDDLE, 2, 2)
        self.middle_in = _blocks(MIDDLE, blocks["middle_in"])
        self.to_coarse = nn.Conv2d(MIDDLE, COARSE, 2, 2)
        self.coarse = _blocks(COARSE, blocks["coarse"])
        self.from_coarse = nn.Conv2d(COARSE, 4 * MIDDLE, 1)
        self.middle_out = _blocks(MIDDLE, blocks["middle_out"])
        self.from_middle = nn.Conv2d(MIDDLE, 4 * FINE, 1)
        self.fine_out = _blocks(FINE, blocks["fine_out"])
        self.tail = nn.Conv2d(FINE, 3 * 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(self, views: Tensor, conditions: Tensor) -> Tensor:
        packed = functional.pixel_unshuffle(views, 2).contiguous(memory_format=torch.channels_last)
        inputs = int(packed.shape[1])
        told = self.embed(conditions)[..., None, None]
        fine = functional.conv2d(packed, self.head.weight[:, :inputs], self.head.bias, padding=1)
        fine = self.fine_in(fine + told[:, :FINE])
        middle = self.middle_in(self.to_middle(fine) + told[:, FINE:])
        coarse = self.coarse(self.to_coarse(middle))
        middle = self.middle_out(middle + functional.pixel_shuffle(self.from_coarse(coarse), 2))
        fine = self.fine_out(fine + functional.pixel_shuffle(self.from_middle(middle), 2))
        correction = functional.conv2d(fine, self.tail.weight[: inputs // VIEWS], padding=1)
        return functional.pixel_shuffle(correction, 2)
