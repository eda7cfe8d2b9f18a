"""From a file's bytes to UTF-8 with plain line ends."""

import codecs
import re

from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.errors import SeamlineError
from seamline.words import quote

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 932, 949, 950)]
_GUESSED = "read as {}. If names look wrong, set data.encoding{}."


def to_utf8(data: bytes, where: str, settings: Settings, notes: Notes) -> bytes:
    encoding = marked_encoding(data) or settings.encoding
    if encoding is None and len(re.findall(rb"\x00+|[\x01-\x08]", data[:1000])) > 2:
        raise SeamlineError(
            f"{where} is not a table that Seamline can read. "
            "Save it as CSV, Parquet, Excel, .npy or .npz."
        )
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").encode()
        except UnicodeError as error:
            if encoding:
                line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise SeamlineError(
                    f"{where}, line {line} is not valid {encoding}. "
                    "Save the file as UTF-8, or set data.encoding to its encoding."
                ) from None
            encoding, remark = code_page(data)
            notes.add(where, remark, encoding)
            data = data.decode(encoding, errors="replace").encode()
    # A logger that loses power leaves zeros at the end, and DOS a Ctrl-Z.
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise SeamlineError(
            f"{where}, line {line} holds zero bytes, so the file is damaged. Remove that line."
        )
    return data


def marked_encoding(data: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # UTF-16 without a mark: every other byte of its digits is zero.
    even, odd = data[:400:2], data[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    return None


def code_page(data: bytes) -> tuple[str, str]:
    """The likeliest encoding of text that is not UTF-8, and the note that says so."""
    words = b" ".join(re.findall(rb"[^\r\n,;\t]*[\x80-\xff][^\r\n,;\t]*", data[:20_000]))
    attempt = words.decode(errors="replace")
    if 4 * attempt.count("\ufffd") < sum(not char.isascii() for char in attempt):
        return "utf-8", _GUESSED.format("utf-8", "")  # With a stray byte.
    matches = []
    # Detectors go astray on the odd accent or degree sign among English words and numbers.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        from charset_normalizer import from_bytes

        matches = list(from_bytes(words, cp_isolation=[*_CODE_PAGES, "gb18030"]))
    best = matches[0].encoding if matches else "cp1252"
    # A few words fit several scripts, and only their reader can tell which makes sense.
    rivals = [match for match in matches[1:] if match.coherence > matches[0].coherence - 0.3]
    others = " or ".join(f"{match.encoding} for {quote(str(match)[:16])}" for match in rivals)
    return best, _GUESSED.format(best, others and f" to {others}")
