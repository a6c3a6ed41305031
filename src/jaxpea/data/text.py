"""Read text as editors save it."""

from pathlib import Path

from jaxpea.errors import InputError

LARGEST_TEXT = 16 * 2**20

# A few accents in a short file cannot tell one code page from another, so there is only one.
_ENCODINGS = ["cp1252", "utf-8", "utf-8-sig"]
_ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
# chardet would take a short text with a colour code or a Ctrl-Z for a binary file.
_CONTROLS = bytes([*range(1, 9), *range(14, 32)])
_AS_SPACES = bytes.maketrans(_CONTROLS, b" " * len(_CONTROLS))


def read_text(path: Path) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    import chardet

    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_TEXT + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if len(data) > LARGEST_TEXT:
        raise InputError(f"{path}: larger than the limit of {LARGEST_TEXT // 2**20} MB.")
    encoding = chardet.detect(
        data.translate(_AS_SPACES), max_bytes=LARGEST_TEXT, include_encodings=_ENCODINGS
    )["encoding"]
    if encoding is None or "\0" in (text := data.decode(encoding, errors="replace")):
        raise InputError(f"{path}: not a text file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
