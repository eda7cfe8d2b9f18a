import re


def but_compiling(stderr):
    """Without the note that a process gives if it is the first to need some kernel."""
    return re.sub(r"(note: )?compiling for this machine.*\n", "", stderr)
