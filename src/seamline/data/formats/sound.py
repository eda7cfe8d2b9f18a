"""WAV, FLAC and other sound, through soundfile."""

from typing import IO

import numpy as np
from jaxtyping import Float

from seamline.data.formats import Stored
from seamline.data.formats.tracks import series_of
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.spectrum import Track
from seamline.errors import SeamlineError, import_extra

_MONO, _STEREO = ["sound"], ["left", "right"]


def read(file: IO[bytes], where: str, settings: Settings, notes: Notes) -> Series | Stored:
    soundfile = import_extra("soundfile", "sound", where)
    try:
        opened = soundfile.SoundFile(file)
    except soundfile.LibsndfileError as error:
        raise SeamlineError(
            f"cannot read {where} as sound: {error.error_string.rstrip('.')}. It may be damaged "
            "or cut short; export it again, as WAV or FLAC."
        ) from None
    with opened as sound:
        numbered = [f"sound {at + 1}" for at in range(sound.channels)]
        names = {1: _MONO, 2: _STEREO}.get(sound.channels, numbered)
        if mixed := settings.columns == _MONO != names:
            notes.add(where, f"mixed its {sound.channels} channels into one.")

        def samples(first: int, end: int) -> Float[np.ndarray, "sample channel"]:
            sound.seek(first)
            values = sound.read(end - first, "float32", always_2d=True)
            return values.mean(1, keepdims=True) if mixed else values

        track = Track(_MONO if mixed else names, sound.samplerate, sound.frames, samples)
        return series_of([track], where, settings, notes)
