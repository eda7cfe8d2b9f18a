"""Reading back an offline run of Weights & Biases."""

import json

from wandb.proto import wandb_internal_pb2


def records(path):
    """A .wandb file is a LevelDB log of protocol buffers: blocks of 32 KiB, headers of 7 bytes."""
    content, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(content):
        if (left := -at % 32768) and left < 7:
            at += left
            continue
        size, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
        pending, at = pending + content[at + 7 : at + 7 + size], at + 7 + size
        if kind in (1, 4):
            yield wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def history(path):
    """What each call logged. Of a picture or a table, only the last part is kept."""
    rows = (record.history.item for record in records(path) if record.HasField("history"))
    return [{it.key or it.nested_key[0]: json.loads(it.value_json) for it in row} for row in rows]
