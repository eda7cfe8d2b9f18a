"""Reading back an offline run of Weights & Biases."""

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
