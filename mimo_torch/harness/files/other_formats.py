"""Name a file that cannot be read, and say how to save one that can."""

import re

from mimo_torch.harness.files.text import decoded

_OCTAVE = "in Octave or MATLAB: save('-v7', 'capture.mat', 'y', 'pilot_index', 'pilot_symbols')"
_PYTHON = "in Python: numpy.savez('capture.npz', y=y, pilot_index=index, pilot_symbols=symbols)"
_EITHER = f"{_OCTAVE}; {_PYTHON}"
_UNPACK = "unpack it first"
_MAGIC = {
    b"Octave-1-": ("Octave's -binary format", f"load it and save it again {_OCTAVE}"),
    b"\x89HDF": ("an HDF5 file", _UNPACK),
    b"MATLAB": ("a MATLAB file that is packed or truncated", f"{_UNPACK}, or save it again"),
    b"\x93NUMPY": ("a NumPy file", _UNPACK),
    b"BZh": ("a bzip2 archive", _UNPACK),
    b"\xfd7zXZ": ("an xz archive", _UNPACK),
    b"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("a Zstandard archive", _UNPACK),
    b"RIFF": ("a WAV recording", "name it .wav, and set pilots= for its samples"),
    b"PAR1": ("a Parquet table", f"save its arrays {_PYTHON}"),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", f"save its arrays {_EITHER}"),
    **{
        b"\x80" + bytes([protocol]): (
            "a Python pickle, which is never loaded",
            f"save it {_PYTHON}",
        )
        for protocol in range(2, 6)
    },
}


def unreadable(start: bytes) -> str:
    """What a file that begins with ``start`` is, and the remedy."""
    for magic, (name, remedy) in _MAGIC.items():
        if start.startswith(magic):
            return f"{name}; {remedy}"
    text = decoded(start).strip()
    if len(start) < 128 and not (text and text.replace("\n", "").isprintable()):
        return "empty or truncated"
    if sum(not (c.isprintable() or c.isspace()) or c == "\ufffd" for c in text) > len(text) / 20:
        name = "raw binary data, or of an unknown format"
    elif text.startswith(("{", "[")):
        name = "JSON text"
    elif re.search(r"[\dij)\"] *[,;\t] *[-+.(\"\d]", text):
        name = "CSV text, which has no shapes or names"
    else:
        name = "plain text (as from save -ascii), which has no shapes or names"
    return f"{name}; save the arrays {_EITHER}"


def unreadable_archive(members: list[str]) -> str:
    """The same for a zip archive that holds no NumPy array."""
    if any(member.endswith(".pkl") for member in members):
        return f"a PyTorch file, which is never loaded; save its arrays {_PYTHON}"
    if "[Content_Types].xml" in members:
        return f"an Excel workbook; save its arrays {_EITHER}"
    return f"a zip archive; {_UNPACK}"
