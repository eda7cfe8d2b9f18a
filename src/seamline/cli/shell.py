"""Words of a command, quoted so that they can be pasted into a shell."""

import re
import shlex
import subprocess
import sys


def quoted(word: str) -> str:
    """Double quotes are the ones that sh, cmd and PowerShell share.

    What they do not protect in all three is quoted for the shell of this machine. The report's
    `saving.js` does the same.
    """
    if re.fullmatch(r"[\w=:./+-]+", word, re.ASCII):
        return word
    if not re.search(r'["$`!]|\\(\\|$)', word):
        return f'"{word}"'
    if sys.platform != "win32":
        return shlex.quote(word)
    return subprocess.list2cmdline([f" {word}"]).replace(" ", "", 1)  # The space earns it quotes.
