"""A fitted network as an ONNX graph that takes a night of any length."""

import io
import warnings

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

from hypnobeat.features.sequence import SequenceInputs, prepare_sequence
from hypnobeat.features.tachogram import SAMPLES_PER_EPOCH
from hypnobeat.models.neural.layers import Network

_SMALLEST_HALVED = 1000


class _Probabilities(torch.nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        return self.network.estimate(*inputs)


def export_network(network: Network) -> bytes:
    example = prepare_sequence(np.zeros((8, SAMPLES_PER_EPOCH), np.float32)).as_batch()
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The tracing exporter is deprecated, but its successor fixes an LSTM's length.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            _Probabilities(network).eval(),
            tuple(map(torch.from_numpy, example)),
            file,
            input_names=list(SequenceInputs._fields),
            output_names=["probabilities"],
            dynamic_axes={
                name: {1: "epochs"} for name in (*SequenceInputs._fields, "probabilities")
            },
            opset_version=17,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    _halve_weights(model.graph)
    return bytes(model.SerializeToString())


def _halve_weights(graph: onnx.GraphProto) -> None:
    """Store the large tensors in 16 bits, which halves the file."""
    for tensor in graph.initializer:
        values, name = numpy_helper.to_array(tensor), tensor.name
        if values.dtype == np.float32 and values.size >= _SMALLEST_HALVED:
            tensor.CopyFrom(numpy_helper.from_array(values.astype(np.float16), f"{name}.half"))
            widen = helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT)
            graph.node.insert(0, widen)
