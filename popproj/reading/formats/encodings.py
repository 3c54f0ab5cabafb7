"""Decodes a text file, and refuses one whose encoding cannot be told."""

import codecs
import re

from popproj.errors import ValidationLog, refuse
from popproj.reading.labels.vocabulary import count_known_words

_OTHER_SCRIPTS = ("cp949", "cp932", "gb18030", "cp950", "cp1251", "cp1253")


# Signs that text in another code page was decoded as Windows-1252: symbols inside words, and runs
# of accents or symbols. The last pattern comes from UTF-8 that has a stray byte.
_GARBLED = re.compile(
    r"[a-zA-Z][£¥¹³¾¿¼±¶ƒ]+[a-zA-Z]|[À-ÿ]{4}|([¡-ÿ])(?!\1)[¡-ÿ]{4}|[a-z][ÃÅÄ][¡-¿]"
)


def decode(
    content: bytes, encoding: str | None, source: str, log: ValidationLog
) -> tuple[str, str | None]:
    """Decode a file, with newlines as line ends. Also return the code page, if one was assumed.

    A byte-order mark overrides `encoding`. With neither, the text may be UTF-16 or UTF-8. With a
    warning, it may be in a code page in which its headings are known words, or in Windows-1252.
    """
    head, assumed = content[:200], None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        assumed = _find_other_script(content) or "cp1252"
        text = content.decode(assumed, errors="replace")
        if encoding or "\ufffd" in text or (assumed == "cp1252" and _GARBLED.search(text)):
            fault = (
                f"the text is not {encoding or 'UTF-8 or Windows-1252'} (byte {content[start]:#x})"
            )
            remedy = (
                'Set encoding = "cp1250" (Central Europe), "cp1251" (Cyrillic), '
                '"cp932" (Japan), "cp949" (Korea) or "gb18030" (China); or save it in UTF-8'
            )
            raise refuse(source, fault, remedy, [content.count(b"\n", 0, start) + 1]) from None
        word = re.search(r"\w*[^\W\x00-\x7f]\w*", text[max(start - 30, 0) : start + 3000])
        name = assumed.replace("cp1252", "Windows-1252")
        message = f"it is read as {name}, which gives {word[0] if word else ''!r}"
        log.warn(source, f"{message}. If that is misspelt, set its encoding")
    if "\0" in text:
        raise refuse(source, "the file is not text", "Save the table as CSV")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text, assumed


def _find_other_script(content: bytes) -> str | None:
    """The one code page, if any, in which the file starts with words for regions, sexes or ages."""
    found = [
        name
        for name in _OTHER_SCRIPTS
        if count_known_words(content[:4000].decode(name, errors="replace"))
    ]
    return found[0] if len(found) == 1 else None
