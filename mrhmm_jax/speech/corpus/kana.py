"""Japanese phones from hiragana."""

import unicodedata

from mrhmm_jax.errors import InputError

# Unicode names each kana in the Nihon-shiki spelling, which is regular but for these sounds.
_SOUNDS = {
    **{"si": "sh i", "ti": "ch i", "tu": "ts u", "hu": "f u", "zi": "j i", "di": "j i"},
    **{"du": "z u", "wo": "o", "n": "N", "small tu": "Q"},
}
_PALATAL = "sh", "ch", "j"


def phones_of(kana: str) -> tuple[str, ...]:
    """N is the syllabic nasal, Q the first half of a doubled consonant, and a long vowel is two."""
    phones: list[str] = []
    for letter in unicodedata.normalize("NFC", kana):
        script, _, name = unicodedata.name(letter, "").lower().partition(" letter ")
        if letter == "ー" and phones:
            phones.append(phones[-1])
        elif script != "hiragana":
            raise InputError(f"{kana!r}: {letter!r} is not hiragana")
        elif name.startswith("small") and name not in _SOUNDS:
            glide = ["y"] * ("y" in name and not set(phones[-2:-1]) & set(_PALATAL))
            phones[-1:] = [*glide, name[-1]]
        else:
            phones += _SOUNDS[name].split() if name in _SOUNDS else name
    return tuple(phones)
