"""Text from bytes: UTF-8, or UTF-16 with its byte-order mark. A code page is never guessed."""

import codecs
import io

from snvrg.errors import UserError


def decode(
    name: object, content: bytes, advice: str = "Save it as UTF-8.", encoding: str | None = None
) -> str:
    """The text, with Unix line ends. A byte-order mark overrules `encoding`, and is dropped."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith(codecs.BOM_UTF8) or encoding is None:
        encoding = "utf-8"
    try:
        text = io.TextIOWrapper(io.BytesIO(content), encoding).read()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{name}, line {line}, is not {encoding} (byte 0x{content[error.start]:02x}). {advice}"
        ) from None
    if "\0" in text:
        raise UserError(
            f"{name} has zero bytes, so it is not text, or is UTF-32, or is UTF-16 without a "
            f"byte-order mark. {advice}"
        )
    return text.replace("\ufeff", "")  # files that were joined have one each
