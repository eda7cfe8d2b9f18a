"""Which run a name in a file of labels means."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

from seamline.data.names import fold, tidy
from seamline.data.sources import without_extension
from seamline.errors import SeamlineError
from seamline.words import counted, listing, quote

_Path = tuple[str, ...]


class RunNames:
    """Finds a run in a time that does not grow with their number."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._exact = names, {name: at for at, name in enumerate(names)}
        self._whole: dict[_Path, list[int]] = {}
        self._ending: dict[_Path, list[int]] = {}
        for at, path in enumerate(map(_path, names)):
            self._whole.setdefault(path, []).append(at)
            for first in range(1, len(path)):
                self._ending.setdefault(path[first:], []).append(at)
        #: The longest path that each run has been found under.
        self._longest: dict[int, _Path] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._exact

    def find(self, written: str, place: str) -> int | None:
        """None if no run has such a name. One that fits several is refused."""
        text = tidy(written)
        for spelling in (written, text, without_extension(text)):
            if spelling in self._exact:
                return self._exact[spelling]
        path = _path(without_extension(text))
        fits = sorted({*self._whole.get(path, ()), *self._whole.get(_path(text), ())})
        if not fits:
            # Folders may be left off either name. But a/run and b/run are not the same run.
            shorter = (at for first in range(len(path)) for at in self._whole.get(path[first:], ()))
            fits = sorted([*self._ending.get(path, ()), *shorter])
            fits = [at for at in fits if _same_end(path, self._longest.get(at, path))]
            self._longest |= {at: max(path, self._longest.get(at, path), key=len) for at in fits}
        if len(fits) > 1:
            raise SeamlineError(
                f"{place}: series {quote(text)} could be any of "
                f"{listing([self.names[at] for at in fits], most=4)}. Write one of those."
            )
        return fits[0] if fits else None

    def no_such(self, written: str, place: str) -> SeamlineError:
        text = tidy(written)
        nearest = get_close_matches(without_extension(text), self.names, n=1, cutoff=0)[0]
        return SeamlineError(
            f"{place}: there is no series {quote(text)} among the "
            f"{counted(len(self.names), 'series')} read. Did you mean {quote(nearest)}?"
        )


def _path(name: str) -> _Path:
    """A name's parts, without what a person or a spreadsheet changes: 007 becomes 7."""
    parts = re.split(r"[/\\]", fold(name))
    return tuple(re.sub(r"^0*(\d+)(?:\.0+)?$", r"\1", part) for part in parts)


def _same_end(one: _Path, other: _Path) -> bool:
    return one[-len(other) :] == other[-len(one) :]
