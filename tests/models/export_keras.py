"""Exports a 1-D convolutional network from Keras in the form that flowcache loads.

Writes keras.onnx, and keras.csv with Keras's own answers on random flows, beside this file.
Needs the packages tensorflow, tf2onnx and onnx.
"""

import json
from pathlib import Path

import keras
import numpy as np
import onnx
from keras import layers
from numpy.typing import NDArray

SIZES = 20
LABELS = ["upload", "download", "chat"]


def random_flows(count: int) -> NDArray[np.float32]:
    """Signed sizes, padded with zeros."""
    sizes = np.random.randint(1, 1449, (count, SIZES)) * np.random.choice([-1, 1], (count, SIZES))
    flows: NDArray[np.float32] = sizes.astype(np.float32)
    flows[np.arange(SIZES) >= np.random.randint(1, SIZES + 1, (count, 1))] = 0
    return flows


def trained_network() -> keras.Model:
    """Learns which side sends clearly more."""
    network = keras.Sequential(
        [
            keras.Input((SIZES,)),
            layers.Rescaling(1 / 1448),
            layers.Reshape((SIZES, 1)),
            layers.Conv1D(8, 3, padding="same", activation="relu"),
            layers.BatchNormalization(momentum=0.9),
            layers.MaxPooling1D(2),
            layers.Flatten(),
            layers.Dropout(0.1),
            layers.Dense(len(LABELS), activation="softmax"),
        ]
    )
    flows = random_flows(20_000)
    balance = flows.sum(axis=1)
    network.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy")
    network.fit(flows, np.select([balance > 800, balance < -800], [0, 1], 2), batch_size=128, verbose=0)
    return network


def export(network: keras.Model, path: Path) -> None:
    network.export(str(path), format="onnx")
    model = onnx.load(path)
    onnx.helper.set_model_props(
        model, {"flowcache.version": "1", "flowcache.labels": json.dumps(LABELS), "flowcache.unknown_below": "0.8"}
    )
    onnx.save(model, path)


def main() -> None:
    keras.utils.set_random_seed(1)
    network, flows = trained_network(), random_flows(150)
    path = Path(__file__).with_name("keras.onnx")
    rows = [
        f"{LABELS[answer.argmax()]},{answer.max():.4f},{' '.join(str(int(size)) for size in flow if size)}\n"
        for flow, answer in zip(flows, network.predict(flows, verbose=0))
    ]
    export(network, path)
    path.with_suffix(".csv").write_text("label,probability,sizes\n" + "".join(rows))


if __name__ == "__main__":
    main()
