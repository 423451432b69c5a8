"""Writes models that pass their trial and then fail, or hang, on a size over 600 bytes from the client.

Writes failing.onnx and hanging.onnx beside this file. Needs the package onnx.
"""

from pathlib import Path

import onnx
import onnx.parser

GRAPH = """
<ir_version: 8, opset_import: ["" : 17]>
faulty (float[batch, 2] sizes) => (float[batch, 2] scores) {
    largest = ReduceMax<keepdims = 0>(sizes)
    limit = Constant<value = float {600}>()
    over = Greater(largest, limit)
    flag = Cast<to = 7>(over)
    many = Constant<value = int64 {2000000000}>()
    count = Mul(flag, many)
    FAULT
    scores = Add(sizes, offset)
}
"""

FAULTS = {
    "failing": """
        table = Constant<value = float[1] {0}>()
        offset = Gather(table, count)
    """,
    "hanging": """
        always = Constant<value = bool {1}>()
        offset = Loop(count, always, largest) <
            body = turn (int64 index, bool go, float before) => (bool again, float after) {
                again = Identity(go)
                after = Sin(before)
            }
        >
    """,
}


def main() -> None:
    for name, fault in FAULTS.items():
        model = onnx.parser.parse_model(GRAPH.replace("FAULT", fault))
        onnx.helper.set_model_props(model, {"flowcache.version": "1", "flowcache.labels": '["first", "second"]'})
        onnx.save(model, Path(__file__).with_name(f"{name}.onnx"))


if __name__ == "__main__":
    main()
