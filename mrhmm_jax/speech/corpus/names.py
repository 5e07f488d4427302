"""Users' ids and words, made harmless as file names and as fields of a line."""

import hashlib
import re
import unicodedata

_LONGEST_NAME_BYTES = 200
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def safe_file_name(id: str) -> str:
    """One path component, without a suffix, that no other id gets.

    Letters, digits, `-`, `_` and inner dots stay; the rest is percent-encoded. A very long name
    is cut short and ends in a digest. Case is kept, as are the ids' own differences of case.
    """
    keep_letters = unicodedata.is_normalized("NFC", id)
    last = len(id) - 1
    name = "".join(
        character
        if (character.isalnum() and (keep_letters or character.isascii()))
        or character == "_"
        or (character == "-" and index > 0)
        or (character == "." and 0 < index < last)
        else _escaped(character)
        for index, character in enumerate(id)
    )
    if _WINDOWS_DEVICE.match(name):
        name = _escaped(name[0]) + name[1:]
    encoded = name.encode()
    if name and len(encoded) <= _LONGEST_NAME_BYTES:
        return name
    return f"{encoded[:100].decode(errors='ignore')}+{hashlib.sha256(encoded).hexdigest()}"


def without_spaces(text: str) -> str:
    """The text as one field of a space-separated line: white space is percent-encoded."""
    return re.sub(r"\s", lambda space: _escaped(space[0]), text)


def _escaped(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))
