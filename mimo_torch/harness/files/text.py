"""Text as editors and shells save it."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding(content: bytes) -> str:
    """By the byte-order mark; without one, UTF-16 shows by the zero beside each ASCII letter."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and len(content) >= 4 and content[:4].count(0) == 2:
        return "utf-16-le" if content[0] else "utf-16-be"
    return marked or "utf-8-sig"


def decoded(content: bytes, errors: str = "replace") -> str:
    """With Unix line ends."""
    return content.decode(encoding(content), errors).replace("\r\n", "\n").replace("\r", "\n")
