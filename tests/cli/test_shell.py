"""A command's words come back whole from a shell."""

import re
import subprocess

import pytest

from seamline.cli.shell import quoted

PLAIN = [
    "a=b/c.csv",
    "a='my runs/*.csv'",
    "a=['x','y']",
    "a='C:\\my runs\\é & (1).csv'",
    "a='%d/%m'",
]
AWKWARD = ["a='$HOME `x`!'", "a='say \"no\"'", "a='\\\\server\\runs'", 'a=\\"', "a=x y\\"]


def on_windows(line):
    """One word, by the rules of Microsoft's C runtime."""
    word, inside = "", False
    for slashes, mark, other in re.findall(r'(\\*)(")|(.)', line):
        assert inside or other != " "
        word += other + slashes[: len(slashes) // 2] + mark * (len(slashes) % 2)
        inside ^= bool(mark) and len(slashes) % 2 == 0
    return word


@pytest.mark.parametrize("word", PLAIN + AWKWARD)
def test_a_word_suits_this_machine_and_if_it_can_any_other(word, monkeypatch):
    here = quoted(word)
    assert subprocess.check_output(f"printf %s {here}", shell=True, text=True) == word
    monkeypatch.setattr("seamline.cli.shell.sys.platform", "win32")
    assert on_windows(quoted(word)) == word
    assert (quoted(word) == here) == (word in PLAIN)
