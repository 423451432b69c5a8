"""Exports a 1-D convolutional network from PyTorch in the form that flowcache loads.

Writes convolutional.onnx, and convolutional.csv with PyTorch's own answers on random flows, beside this file.
Needs the packages torch, onnx and onnxscript.
"""

import json
from pathlib import Path

import onnx
import torch
from torch import nn

SIZES = 12
LABELS = ["upload", "download", "chat"]


def random_flows(count: int) -> torch.Tensor:
    """Signed sizes, padded with zeros."""
    sizes = torch.randint(1, 1449, (count, SIZES)) * (torch.randint(0, 2, (count, SIZES)) * 2 - 1)
    return (sizes * (torch.arange(SIZES) < torch.randint(1, SIZES + 1, (count, 1)))).float()


def trained_network() -> nn.Module:
    """Learns which side sends clearly more."""
    network = nn.Sequential(
        nn.Unflatten(1, (1, SIZES)),
        nn.BatchNorm1d(1),
        nn.Conv1d(1, 8, kernel_size=3, padding=1),
        nn.ReLU(),
        nn.MaxPool1d(2),
        nn.Flatten(),
        nn.Linear(8 * SIZES // 2, len(LABELS)),
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(200):
        flows = random_flows(128)
        balance = flows.sum(dim=1)
        classes = torch.where(balance > 800, 0, torch.where(balance < -800, 1, 2))
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(flows), classes).backward()
        optimiser.step()
    return network.eval()


def export(network: nn.Module, path: Path) -> None:
    program = torch.onnx.export(network, (random_flows(2),), dynamic_shapes=({0: "batch"},), dynamo=True)
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # These hold stack traces, with the paths of the exporting machine.
    onnx.helper.set_model_props(
        model, {"flowcache.version": "1", "flowcache.labels": json.dumps(LABELS), "flowcache.unknown_below": "0.8"}
    )
    onnx.save(model, path)


def main() -> None:
    torch.manual_seed(1)
    network, flows = trained_network(), random_flows(150)
    path = Path(__file__).with_name("convolutional.onnx")
    export(network, path)
    probabilities, classes = network(flows).softmax(dim=1).max(dim=1)
    rows = [
        f"{LABELS[best]},{probability:.4f},{' '.join(str(size) for size in flow if size)}\n"
        for flow, best, probability in zip(flows.int().tolist(), classes.tolist(), probabilities.tolist())
    ]
    path.with_suffix(".csv").write_text("label,probability,sizes\n" + "".join(rows))


if __name__ == "__main__":
    main()
