"""Text from bytes, in any form of Unicode that an editor saves. A code page is never guessed."""

import codecs

from snvrg.errors import UserError

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(
    name: object, content: bytes, advice: str = "Save it as UTF-8.", encoding: str | None = None
) -> str:
    """The text without its byte-order mark, which overrules `encoding`."""
    encoding = encoding_of(content, encoding)
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{name}, line {line}, is not {encoding} (byte 0x{content[error.start]:02x}). {advice}"
        ) from None


def encoding_of(start: bytes, declared: str | None = None) -> str:
    marked = next((each for mark, each in _MARKS.items() if start.startswith(mark)), None)
    return marked or declared or _unmarked(start)


def _unmarked(content: bytes) -> str:
    """In UTF-16 every other byte of mostly Latin text is zero."""
    head = content[:2000]
    for encoding, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > len(half) / 2:
            return encoding
    return "utf-8"
