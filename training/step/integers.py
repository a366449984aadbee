"""The step's network as it ships, with its inner layers in 8-bit integers, so that it can learn on.

Each channel of features is counted in a unit of its own. The units are folded into the weights, so
a layer only rounds and clamps what it puts out. The first and the last layer keep real numbers:
rounding there costs a tenth of the gain.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from sosboost.boosting.step_inputs import VIEWS
from training.step.network import BLOCKS, COARSE, FINE, MIDDLE, Residual, StepNetwork

# With 7-bit weights no pair of products overflows the 16-bit sums of a CPU that has only AVX2.
LARGEST_WEIGHT = 63
_CLAMPED_SHARE = 2e-3
_LEVELS = {"fine": FINE, "middle": MIDDLE, "coarse": COARSE}


def limits_of(unit: str) -> tuple[int, int]:
    """Features inside a residual block are clamped at zero, which is their ReLU."""
    return (-128, 127) if unit in _LEVELS else (0, 255)


def inner_layers(maker: Any, real: StepNetwork, fine: Any, told: Any) -> Any:
    """`StepNetwork` between its head and its tail, made of the operations of `maker`."""

    def blocks(name: str, features: Any, level: str) -> Any:
        for index in range(len(real.get_submodule(name))):
            inside = f"{name}_{index}"
            hidden = maker.layer(f"{name}.{index}.first", features, level, inside)
            change = maker.layer(f"{name}.{index}.second", hidden, inside, level)
            features = maker.add(features, change)
        return features

    fine = blocks("fine_in", fine, "fine")
    middle = blocks("middle_in", maker.layer("to_middle", fine, "fine", "middle", told), "middle")
    coarse = blocks("coarse", maker.layer("to_coarse", middle, "middle", "coarse"), "coarse")
    raised = maker.enlarge(maker.layer("from_coarse", coarse, "coarse", "middle"), MIDDLE)
    middle = blocks("middle_out", maker.add(middle, raised), "middle")
    raised = maker.enlarge(maker.layer("from_middle", middle, "middle", "fine"), FINE)
    return blocks("fine_out", maker.add(fine, raised), "fine")


def _rounded(values: Tensor) -> Tensor:
    """Round in place, and let gradients pass as if nothing had happened."""
    values.data.round_()
    return values


def _counted(values: Tensor, unit: str) -> Tensor:
    return _rounded(functional.hardtanh(values, *limits_of(unit)))


class IntegerNetwork(nn.Module):
    def __init__(self, channels: int, blocks: Mapping[str, int] = BLOCKS) -> None:
        super().__init__()
        self.channels, self.real = channels, StepNetwork(blocks)
        widths = _LEVELS | {name: block.first.out_channels for name, block in self._blocks()}
        # Training moves the units too, and so weighs rounding against clamping.
        self.log_units = nn.ParameterDict({name: torch.zeros(n) for name, n in widths.items()})

    def unit(self, name: str) -> Tensor:
        return self.log_units[name].exp()

    def _blocks(self) -> list[tuple[str, Residual]]:
        modules = self.real.named_modules()
        return [(name.replace(".", "_"), m) for name, m in modules if isinstance(m, Residual)]

    @torch.no_grad()
    def calibrate(self, real: StepNetwork, batches: Iterable[tuple[Tensor, ...]]) -> None:
        """Take the weights of `real`, and units at which few of its features are clamped."""
        self.real.load_state_dict(real.state_dict())
        seen: dict[str, list[Tensor]] = {name: [] for name in self.log_units}

        def keep(unit: str, features: Tensor) -> None:
            seen[unit].append(features[..., ::3, ::3].transpose(0, 1).flatten(1).abs())

        hooks = []
        for name, block in self._blocks():
            level = name.split("_")[0]
            hooks += [
                block.register_forward_hook(lambda _, __, out, unit=level: keep(unit, out)),
                block.second.register_forward_pre_hook(lambda _, x, unit=name: keep(unit, *x)),
            ]
        for views, conditions, *_ in batches:
            self.real(views, conditions)
        for hook in hooks:
            hook.remove()
        for unit, parts in seen.items():
            sizes = torch.cat(parts, 1)
            largest = sizes.topk(int(sizes.shape[1] * _CLAMPED_SHARE) + 1).values[:, -1]
            # Units far apart would leave some weights with hardly any digits.
            largest = largest.clamp(largest.median() / 2, largest.median() * 2)
            self.log_units[unit].copy_(torch.log(largest / limits_of(unit)[1]))

    def head(self) -> tuple[Tensor, Tensor]:
        head, unit = self.real.head, self.unit("fine")
        weight = head.weight[:, : 4 * VIEWS * self.channels]
        return weight / unit[:, None, None, None], head.bias / unit

    def told_units(self) -> Tensor:
        return torch.cat([self.unit("fine"), self.unit("middle")])

    def tail(self) -> Tensor:
        return self.real.tail.weight[: 4 * self.channels] * self.unit("fine")[:, None, None]

    def whole_weights(self, name: str, source: str, target: str) -> tuple[Tensor, Tensor, Tensor]:
        """A layer's weights as whole numbers, what one is worth in each output, and the bias."""
        convolution = self.real.get_submodule(name)
        unit = self.unit(target)
        unit = unit.repeat_interleave(convolution.out_channels // len(unit))
        weight = convolution.weight * self.unit(source)[:, None, None]
        step = weight.detach().abs().amax((1, 2, 3)) / LARGEST_WEIGHT
        bias = torch.zeros(len(unit)) if convolution.bias is None else convolution.bias
        return _rounded(weight / step[:, None, None, None]), step / unit, bias / unit

    def layer(
        self, name: str, features: Tensor, source: str, target: str, told: Tensor | None = None
    ) -> Tensor:
        whole, worth, bias = self.whole_weights(name, source, target)
        convolution, weight = self.real.get_submodule(name), whole * worth[:, None, None, None]
        sums = functional.conv2d(features, weight, bias, convolution.stride, convolution.padding)
        return _counted(sums if told is None else sums + told.to(sums), target)

    def add(self, left: Tensor, right: Tensor) -> Tensor:
        return functional.hardtanh(left + right, *limits_of("fine"))

    def enlarge(self, features: Tensor, _width: int) -> Tensor:
        return functional.pixel_shuffle(features, 2)

    def forward(self, views: Tensor, conditions: Tensor) -> Tensor:
        packed = functional.pixel_unshuffle(views, 2).contiguous(memory_format=torch.channels_last)
        told = self.real.embed(conditions) / self.told_units()
        to_fine, to_middle = told[..., None, None].split([FINE, MIDDLE], 1)
        fine = functional.conv2d(packed, *self.head(), padding=1)
        fine = inner_layers(self, self.real, _counted(fine + to_fine.to(fine), "fine"), to_middle)
        return functional.pixel_shuffle(functional.conv2d(fine, self.tail(), padding=1), 2)
