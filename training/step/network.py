"""The learned step's network: a three-level U-Net of residual blocks, at half resolution."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sosboost.boosting.step_inputs import CONDITIONS, VIEWS


class Size(NamedTuple):
    """The features at each level, and the residual blocks on the way down and up again."""

    fine: int
    middle: int
    coarse: int
    blocks: tuple[int, int, int, int, int]


LARGE, SMALL = Size(48, 64, 128, (1, 2, 1, 2, 2)), Size(32, 48, 64, (1, 1, 2, 1, 1))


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

    def __init__(self, size: Size) -> None:
        super().__init__()
        self.size = fine, middle, coarse, blocks = size
        self.head = nn.Conv2d(3 * VIEWS * 4, fine, 3, padding=1)
        self.embed = nn.Sequential(
            nn.Linear(CONDITIONS, 48), nn.ReLU(), nn.Linear(48, fine + middle)
        )
        self.fine_in, self.middle_in, self.coarse, self.middle_out, self.fine_out = map(
            _blocks, (fine, middle, coarse, middle, fine), blocks
        )
        self.to_middle = nn.Conv2d(fine, middle, 2, 2)
        self.to_coarse = nn.Conv2d(middle, coarse, 2, 2)
        self.from_coarse = nn.Conv2d(coarse, 4 * middle, 1)
        self.from_middle = nn.Conv2d(middle, 4 * fine, 1)
        self.tail = nn.Conv2d(fine, 3 * 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(self, views: Tensor, conditions: Tensor) -> Tensor:
        packed = functional.pixel_unshuffle(views, 2).contiguous(memory_format=torch.channels_last)
        inputs = int(packed.shape[1])
        told = self.embed(conditions)[..., None, None]
        fine = functional.conv2d(packed, self.head.weight[:, :inputs], self.head.bias, padding=1)
        fine = self.fine_in(fine + told[:, : self.size.fine])
        middle = self.middle_in(self.to_middle(fine) + told[:, self.size.fine :])
        coarse = self.coarse(self.to_coarse(middle))
        middle = self.middle_out(middle + functional.pixel_shuffle(self.from_coarse(coarse), 2))
        fine = self.fine_out(fine + functional.pixel_shuffle(self.from_middle(middle), 2))
        correction = functional.conv2d(fine, self.tail.weight[: inputs // VIEWS], padding=1)
        return functional.pixel_shuffle(correction, 2)
