"""Which encoding a file's bytes are in."""

import codecs
import re
import warnings

from mrhmm_jax.errors import DataWarning, InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK = 2**20
_SAMPLE_LINES = 2000

# A few accented letters are too few for statistics, but they fit only some alphabets.
_WESTERN = ("àâçéèêëîïôœùûü", "äöüßé", "áéíóúüñ", "áàâãçéêíóôõú", "àèéìòù", "åäöæøé", "áðéíóúýþæö")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": ("ąćęłńóśźż", "áäčďéěíľňóôřšťúůýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("âçğıi\u0307öşü",),  # noqa: RUF001
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_SCRIPTS = [
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "euc_jp", "gb18030", "big5", "cp949"),
]
_KANA = re.compile(r"[\u3041-\u30ff]{2}")
_PUNCTUATION = re.compile(
    r"[\u00a0\u2013\u2014\u2019\u2026]|(?<!\w)[\u2018“„«¿¡€£§°©]|[”“»€°®™](?!\w)"
)


def detect_encoding(data: bytes, name: str) -> str:
    """An encoding that decodes all of `data`. A guessed code page is named in a warning."""
    evident = unicode_encoding(data)
    encoding = evident or "utf-8"
    fault = _first_fault(data, encoding)
    if fault is None:
        return encoding
    line = data[:fault].decode(encoding, "replace").count("\n") + 1
    if evident or b"\0" in data:
        raise InputError(f"{name}, line {line}: not valid {encoding}: damaged, or not a text file")
    sample = _lines_beyond_ascii(data)
    partly_utf8 = 2 * sum(_first_fault(text, "utf-8") is None for text in sample) >= len(sample)
    guess = None if partly_utf8 else _code_page(b"\n".join(sample))
    if guess is None or _first_fault(data, guess) is not None:
        cause = "other lines are" if partly_utf8 else "its code page cannot be told"
        raise InputError(f"{name}, line {line}: not UTF-8, and {cause}; save the file as UTF-8")
    warnings.warn(
        f"{name}: not UTF-8, so read as {guess}, which gives {sample[0].decode(guess)[:60]!r}; "
        "if that is wrong, save the file as UTF-8",
        DataWarning,
        stacklevel=2,
    )
    return guess


def unicode_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or the zero bytes show, if they do."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    return marked or _unmarked_wide_encoding(data)


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, told by where the zero bytes of spaces, digits and line ends fall."""
    head = data[:4096]
    if b"\0" not in head:
        return None
    for encoding, columns in (("utf-32-le", (2, 3)), ("utf-32-be", (1, 0))):
        plane, top = (head[column::4] for column in columns)
        if top and not any(top) and max(plane, default=0) <= 16:
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(len(head) / 50, 2):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _first_fault(data: bytes, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(data), _BLOCK):
        try:
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
        except UnicodeDecodeError as error:
            return start + error.start
    return None


def _lines_beyond_ascii(data: bytes) -> list[bytes]:
    lines: list[bytes] = []
    for start in range(0, len(data), _BLOCK):
        # Blocks are widened to whole lines, so that no character is cut in two.
        begin = data.rfind(b"\n", max(start - _BLOCK, 0), start) + 1 or start
        end = data.rfind(b"\n", start, start + _BLOCK) if start + _BLOCK < len(data) else -1
        block = data[begin : end if end >= 0 else start + _BLOCK]
        lines += [line for line in block.splitlines() if not line.isascii()]
        if len(lines) >= _SAMPLE_LINES:
            break
    return lines[:_SAMPLE_LINES]


def _code_page(sample: bytes) -> str | None:
    # Half of Shift JIS's second bytes are ASCII, so it has no long runs, but kana give it away.
    if _first_fault(sample, "cp932") is None and _KANA.search(sample.decode("cp932")):
        return "cp932"
    words = b" ".join(
        word for word in re.findall(rb"[A-Za-z\x80-\xff]+", sample) if not word.isascii()
    )[:20_000].rstrip()
    in_long_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", words)))
    if 2 * in_long_runs < len(re.findall(rb"[\x80-\xff]", words)):
        return _latin_code_page(sample[:_BLOCK])
    return _other_code_page(words)


def _latin_code_page(sample: bytes) -> str | None:
    letters = {}
    for page, alphabets in _ALPHABETS.items():
        text = _PUNCTUATION.sub("", sample.decode(page, "replace"))
        if any(pair[0].islower() and pair[1].isupper() for pair in _accent_pairs(text)):
            continue
        letters[page] = {letter for letter in text.lower() if not letter.isascii()}
        if any(letters[page] <= set(alphabet) for alphabet in alphabets):
            return page
    several_languages = "cp1252" in letters and letters["cp1252"] <= set("".join(_WESTERN))
    return "cp1252" if several_languages else None


def _accent_pairs(text: str) -> list[str]:
    return re.findall(r"[a-z][^\x00-\x7f]", text)


def _other_code_page(words: bytes) -> str | None:
    from charset_normalizer import from_bytes

    matches = list(from_bytes(words, cp_isolation=_OTHER_SCRIPTS, preemptive_behaviour=False))
    if not matches:
        return None
    best, *others = matches
    tied = any(
        other.chaos <= best.chaos + 0.01 and other.coherence > best.coherence - 0.1
        for other in others
    )
    return None if tied else best.encoding
