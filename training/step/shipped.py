"""Read a network back from its ONNX file, so that it can learn on."""

from collections.abc import Iterator

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from training.step.integers import IntegerNetwork, inner_layers, limits_of
from training.step.network import BLOCKS

# The file has its units folded in. Any will do that leave the weights about as large as new ones.
_LARGEST_FEATURE = 4.0


class _Reader:
    """Meets the layers of `inner_layers` in the order in which `export` wrote them."""

    def __init__(self, network: IntegerNetwork, graph: onnx.GraphProto) -> None:
        self.network, self.graph = network, graph
        self.constants = {c.name: torch.tensor(numpy_helper.to_array(c)) for c in graph.initializer}
        self.layers = self.constants_of("QLinearConv")

    def constants_of(self, kind: str) -> Iterator[list[Tensor]]:
        nodes = (node for node in self.graph.node if node.op_type == kind)
        return ([self.constants.get(name) for name in node.input] for node in nodes)

    def layer(
        self, name: str, _features: None, source: str, target: str, told: object = None
    ) -> None:
        _, _, _, whole, worth, _, _, _, offset = next(self.layers)
        if told is None:
            bias = offset * worth
        else:
            bias = next(b for _, b in self.constants_of("Add") if b is not None)
        unit, convolution = self.network.unit(target), self.network.real.get_submodule(name)
        weight, bias = (
            part.unflatten(0, (-1, len(unit))).transpose(0, 1).flatten(0, 1) * unit[0]
            for part in (whole * worth[:, None, None, None], bias)
        )
        convolution.weight[...] = weight / self.network.unit(source)[0]
        if convolution.bias is not None:
            convolution.bias[...] = bias

    def add(self, *_: object) -> None:
        pass

    enlarge = add


def _blocks_in(graph: onnx.GraphProto) -> dict[str, int]:
    """Two layers of 3x3 make a block, and a layer of another size leads to the next part."""
    sizes = {constant.name: constant.dims[-1:] for constant in graph.initializer}
    counts = [0]
    for node in graph.node:
        if node.op_type == "QLinearConv" and sizes[node.input[3]] == [3]:
            counts[-1] += 1
        elif node.op_type == "QLinearConv":
            counts.append(0)
    return {part: count // 2 for part, count in zip(BLOCKS, counts, strict=True)}


@torch.no_grad()
def network_in(model: bytes, channels: int) -> IntegerNetwork:
    """A condition that the file does not have starts with no weight."""
    graph = onnx.load_from_string(model).graph
    network = IntegerNetwork(channels, _blocks_in(graph))
    for features, logs in network.log_units.items():
        logs[...] = torch.tensor(_LARGEST_FEATURE / limits_of(features)[1]).log()
    reader, real = _Reader(network, graph), network.real
    unit, (first, _, last) = network.unit("fine")[0], real.embed
    inner_layers(reader, real, None, told=True)

    (_, weight, bias), (_, tail) = reader.constants_of("Conv")
    weight = nn.functional.pixel_unshuffle(weight, 2)
    real.head.weight[:, : weight.shape[1]], real.head.bias[...] = weight * unit, bias * unit
    real.tail.weight[: len(tail)] = tail / unit
    (_, weight, bias), (_, *to_fine), _, (_, *to_middle) = reader.constants_of("Gemm")
    first.weight[...] = nn.functional.pad(weight.T, (0, first.in_features - len(weight)))
    first.bias[...] = bias
    weight, bias = (torch.cat(parts, -1) * unit for parts in zip(to_fine, to_middle, strict=True))
    last.weight[...], last.bias[...] = weight.T, bias
    return network
