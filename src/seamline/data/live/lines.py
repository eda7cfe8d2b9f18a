"""From the bytes of one file, however they are cut, to its whole lines."""

import codecs
import re

from seamline.data.decode import code_page, marked_encoding
from seamline.data.files import BINARY, PACKERS
from seamline.data.live.chunks import not_text
from seamline.errors import log

#: Stands for a line that cannot be read. Like every such line, it holds a zero byte.
DAMAGED = "\0"
_MAGIC = (*PACKERS, *BINARY)
_BREAK = re.compile(r"\r{0,2}\n|\r")
_UNDECODED = re.compile("[\udc80-\udcff]")
_OPENS = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_STAYS_OPEN = re.compile(r'(?:[^"]|"")*+')
_CLOSES = re.compile(r'(?:[^"]|"")*+" *(?:[,;\t|]|$)')
_MOST_LINES_IN_CELL = 20


class Lines:
    """Decodes and splits. What it holds back is bounded by `longest`, the limit on a line."""

    def __init__(self, where: str, encoding: str | None, longest: int) -> None:
        self._where, self._encoding, self._longest = where, encoding, longest
        self._decoder: codecs.IncrementalDecoder | None = None
        self._first, self._rest, self._begun = b"", "", False
        self._quoted: list[str] = []
        self._page: str | None = None  # That of lines that are not UTF-8, once one has shown it.

    def read(self, chunk: bytes, last: bool = False) -> list[str]:
        """The lines that `chunk` completes. After the `last`, a line needs no line break."""
        text = self._rest + self._decoded(chunk, last)
        if not self._begun:
            # A writer that keeps its place in a truncated file leaves zeros up to there.
            text = text.lstrip("\0")
            self._begun = bool(text)
        if last:
            text = text.rstrip("\0\x1a")
        # A line feed may yet follow a carriage return.
        end = len(text) if last else max(len(text.rstrip("\r")), len(text) - 2)
        *lines, rest = _BREAK.split(text[:end]) if "\r" in text else text.split("\n")
        self._rest = "" if last else rest[: self._longest + 1] + text[end:]
        if last and rest:
            lines.append(rest)
        if len(text) > self._longest:
            lines = [line if len(line) <= self._longest else DAMAGED for line in lines]
        if "\ufeff" in text:  # Files that are joined in a pipe have one each.
            lines = [line.removeprefix("\ufeff") for line in lines]
        if not text.isascii():
            lines = [self._recoded(line) if _UNDECODED.search(line) else line for line in lines]
        return self._joined(lines, last) if self._quoted or '"' in text else lines

    def _decoded(self, chunk: bytes, last: bool) -> str:
        if self._decoder is None:
            chunk = self._first = self._first + chunk
            if not last and (len(chunk) < 4 or any(magic.startswith(chunk) for magic in _MAGIC)):
                return ""
            if chunk.startswith(_MAGIC):
                raise not_text(self._where)
            encoding = marked_encoding(chunk[:4]) or self._encoding
            if encoding and (name := codecs.lookup(encoding).name) in ("utf-16", "utf-32"):
                # Without a mark, Python's incremental decoders will not take the usual byte order.
                encoding = name + ("-be" if chunk[:1] in b"\0\xfe" else "-le")
            errors = "replace" if encoding else "surrogateescape"
            self._decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
        return self._decoder.decode(chunk, last)

    def _recoded(self, line: str) -> str:
        data = line.encode(errors="surrogateescape")
        if re.search(rb"[\0-\x08\x0e-\x1f]", data):  # Rubbish must not choose the code page.
            return DAMAGED
        if self._page is None:
            self._page, remark = code_page(data)
            log.warning("%s: %s", self._where, remark)
        return data.decode(self._page, "replace")

    def _joined(self, lines: list[str], last: bool) -> list[str]:
        """Lines that a quoted cell spans become one, and blank ones that keep the count."""
        lines, self._quoted = self._quoted + lines, []
        for at, line in enumerate(lines):
            if not (line.count('"') % 2 and _OPENS.search(line)):
                continue
            lines[at] = DAMAGED  # Unless the quote is closed soon. It must not swallow the log.
            for end in range(at + 1, at + _MOST_LINES_IN_CELL):
                if end == len(lines):
                    if last:
                        break
                    self._quoted = [line, *lines[at + 1 :]]
                    return lines[:at]
                if _STAYS_OPEN.fullmatch(lines[end]):
                    continue
                if not _CLOSES.match(lines[end]):
                    break
                whole = " ".join([line, *lines[at + 1 : end + 1]])
                if whole.count('"') % 2 == 0:
                    lines[at : end + 1] = [whole] + [""] * (end - at)
                    break
        return lines
