"""Replaceable pieces, by the names that configs and checkpoints know them by."""

from typing import TypeVar

from seamline.errors import SeamlineError

Piece = TypeVar("Piece")


def is_built_in(piece: object) -> bool:
    return piece.__module__.startswith("seamline.")


class Registry(dict[str, Piece]):
    """`kind` is what a piece is called, and `decorator` is what users add their own with."""

    def __init__(self, kind: str, decorator: str) -> None:
        self._kind, self._decorator = kind, decorator

    def add(self, name: str, piece: Piece) -> Piece:
        if name in self and is_built_in(self[name]):
            raise SeamlineError(f"{name!r} is a built-in {self._kind}. Choose another name.")
        self[name] = piece
        return piece

    def __missing__(self, name: str) -> Piece:
        raise SeamlineError(
            f"there is no {self._kind} {name!r}. Choose one of {', '.join(self)}, or "
            f"register your own with {self._decorator} first."
        )
