"""Write a trained network as the ONNX file that ships."""

from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch.nn import functional

from sosboost.boosting.learned import network_file
from sosboost.boosting.step_inputs import CONDITIONS, VIEWS
from training.step.integers import IntegerNetwork, inner_layers, limits_of
from training.step.network import FINE, MIDDLE


class _Graph:
    """The operations of `inner_layers` as ONNX nodes. A value is known by its name.

    Features have their channels last, as onnxruntime's integer convolutions want them. It drops the
    transposes around each one.
    """

    def __init__(self, network: IntegerNetwork) -> None:
        self.network = network
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        name = f"constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(values).astype(dtype), name))
        return name

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{kind}{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], **attributes))
        return name

    def counts(self, unit: str) -> tuple[str, str]:
        """The scale and the zero of features that are held as unsigned bytes."""
        return self.constant(1), self.constant(-limits_of(unit)[0], np.uint8)

    def reshaped(self, value: str, *shape: int) -> str:
        return self.node("Reshape", value, self.constant(shape, np.int64))

    def channels_first(self, value: str) -> str:
        return self.node("Transpose", value, perm=[0, 3, 1, 2])

    def channels_last(self, value: str) -> str:
        return self.node("Transpose", value, perm=[0, 2, 3, 1])

    def told(self, part: slice) -> str:
        """What the conditions add to some of the features."""
        (first, _, last), units = self.network.real.embed, self.network.told_units()[part]
        hidden = self.node("Gemm", "conditions", *map(self.constant, (first.weight.T, first.bias)))
        weight, bias = last.weight.T[:, part] / units, last.bias[part] / units
        told = self.node("Gemm", self.node("Relu", hidden), *map(self.constant, (weight, bias)))
        return self.reshaped(told, -1)

    def layer(
        self, name: str, features: str, source: str, target: str, told: str | None = None
    ) -> str:
        # Where a layer gives four places at once, `enlarge` wants each place's features together.
        width = len(self.network.unit(target))
        whole, worth, bias = (
            part.unflatten(0, (width, -1)).transpose(0, 1).flatten(0, 1)
            for part in self.network.whole_weights(name, source, target)
        )
        scale, zero = self.counts(source)
        if told is None:
            offset = self.constant(torch.round(bias / worth), np.int32)
        else:
            total = self.node("Add", told, self.constant(bias))
            offset = self.node("Round", self.node("Div", total, self.constant(worth)))
            offset = self.node("Cast", offset, to=onnx.TensorProto.INT32)
            zero = self.varying_with(offset, zero)
        convolution = self.network.real.get_submodule(name)
        weights = self.constant(whole, np.int8), self.constant(worth), self.constant(0, np.int8)
        sums = self.node(
            "QLinearConv", self.channels_first(features), scale, zero, *weights,
            *self.counts(target), offset, pads=convolution.padding * 2, strides=convolution.stride,
        )  # fmt: skip
        return self.channels_last(sums)

    def varying_with(self, offset: str, zero: str) -> str:
        """`zero`, but not as a constant.

        With a constant zero, onnxruntime 1.19 takes a short cut that drops a computed bias.
        """
        nothing = self.node("ReduceMax", self.node("Sub", offset, offset), keepdims=0)
        same = self.node("Add", nothing, self.node("Cast", zero, to=onnx.TensorProto.INT32))
        return self.node("Cast", same, to=onnx.TensorProto.UINT8)

    def add(self, left: str, right: str) -> str:
        counts = self.counts("fine")
        return self.node(
            "QLinearAdd", left, *counts, right, *counts, *counts, domain="com.microsoft"
        )

    def enlarge(self, features: str, width: int) -> str:
        """DepthToSpace, which onnxruntime has only with channels first."""
        rows = self.node("Transpose", self.reshaped(features, 0, 0, 0, 2, -1), perm=[0, 1, 3, 2, 4])
        return self.reshaped(self.reshaped(rows, 0, -1, 1, 0, 0), 0, 0, -1, width)

    def correction(self) -> str:
        weight, bias = self.network.head()
        # The same as 3x3 on cells of 2x2 pixels, whose channels onnxruntime would pad to 16s.
        head = map(self.constant, (functional.pixel_shuffle(weight, 2), bias))
        fine = self.node("Conv", "views", *head, pads=[2] * 4, strides=[2, 2])
        fine = self.node("Add", fine, self.reshaped(self.told(slice(FINE)), 1, -1, 1, 1))
        fine = self.channels_last(self.node("QuantizeLinear", fine, *self.counts("fine")))
        fine = inner_layers(self, self.network.real, fine, self.told(slice(FINE, FINE + MIDDLE)))
        fine = self.node("DequantizeLinear", self.channels_first(fine), *self.counts("fine"))
        places = self.node("Conv", fine, self.constant(self.network.tail()), pads=[1] * 4)
        return self.node("DepthToSpace", places, blocksize=2, mode="CRD")


@torch.no_grad()
def export(network: IntegerNetwork, name: str) -> None:
    graph, channels = _Graph(network.requires_grad_(False)), network.channels
    graph.nodes.append(helper.make_node("Identity", [graph.correction()], ["correction"]))
    shapes = {
        "views": [1, VIEWS * channels, "height", "width"],
        "conditions": [1, int(CONDITIONS)],
        "correction": [1, channels, "height", "width"],
    }
    *inputs, output = (
        helper.make_tensor_value_info(value, onnx.TensorProto.FLOAT, shape)
        for value, shape in shapes.items()
    )
    model = helper.make_model(
        helper.make_graph(graph.nodes, "step", inputs, [output], graph.constants),
        opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)],
        ir_version=8,
    )
    onnx.save(model, network_file(name))
