"""Tells which legacy code page a few lines were saved in, or that nobody can tell.

Statistical detectors need paragraphs, and a prompt table may hold one accent. So each code page first has to give
text that some language could have written; charset-normalizer only chooses among those that do.

The candidates are Mac Roman and the Windows code pages for Western and Central European languages, Turkish, Cyrillic,
Greek, Hebrew, Arabic, Chinese, Japanese and Korean.
"""

import re
import unicodedata
from collections.abc import Callable

_FOREIGN = re.compile(r"[^\x00-\x7f]")
_WORD = re.compile(r"[^\W\d_]+")
_PUNCTUATION = "\xa0‘’‚“”„–—…•·«»°€£©®™×№§"
_GARBLED = re.compile(r"[^\W\d][¡³¹±¾¼½¥÷†‡‰‹›‚„€™•§©®][^\W\d]|[^\W\d]¿|[¯¤¦¨¬¸ƒˆ˜]|[^\W\d\x00-\x7f]{5}")
_WESTERN = ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúüªº", "áâãàçéêíóôõúªº", "àèéìòù", "åäöé", "åæøé", "éëïèöü")
_OTHER_LATIN = {
    "cp1250": ("áčďéěíňóřšťúůýž", "ąćęłńóśźż", "áéíóöőúüű", "áäčďéíĺľňóôŕšťúýž", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıİöşüâî",),
}
_SCRIPTS = {"cp1251": "CYRILLIC", "cp1253": "GREEK", "cp1255": "HEBREW", "cp1256": "ARABIC"}
_FINAL_LETTERS = frozenset("ςךםןףץة")
# Between these bytes lie the characters in everyday use, punctuation first.
_EVERYDAY = {
    "gb18030": ("gb2312", (b"\xa1\xa1", b"\xa3\xfe"), (b"\xb0\xa1", b"\xd7\xf9")),
    "cp932": ("cp932", (b"\x81\x40", b"\x83\x96"), (b"\x88\x9f", b"\x98\x72")),
    "cp949": ("cp949", (b"\xa1\xa1", b"\xa3\xfe"), (b"\xb0\xa1", b"\xc8\xfe")),
    "cp950": ("cp950", (b"\xa1\x40", b"\xa3\xbf"), (b"\xa4\x40", b"\xc6\x7e")),
}
_MAC = "mac_roman"
_CLEAR_LEAD = 0.1


def likely_readings(sample: bytes) -> dict[str, str]:
    """The sample's text in each code page that it may well be in. Exactly one means that the answer is clear."""
    readings: dict[str, str] = {}
    for page in ("cp1252", *_OTHER_LATIN, _MAC, *_SCRIPTS, *_EVERYDAY):
        try:
            text = sample.decode(page)
        except UnicodeDecodeError:
            continue
        if _plausible(page, text) and text not in readings.values():
            readings[page] = text
    if "cp1252" in readings:
        # Loanwords from several languages are still far likelier than a lone foreign letter or two.
        letters = _letters(readings["cp1252"])
        others = [page for page in _OTHER_LATIN if page in readings]
        if _one_language(letters, _WESTERN) or not others or _sparse(readings["cp1252"], letters):
            return {"cp1252": readings["cp1252"]}
        readings = {page: readings[page] for page in others}
    return _likeliest(sample, readings) if len(readings) > 1 else readings


def _letters(text: str) -> set[str]:
    return {letter if letter == "İ" else letter.lower() for letter in _FOREIGN.findall(text) if letter.isalpha()}


def _one_language(letters: set[str], alphabets: tuple[str, ...]) -> bool:
    return any(letters <= set(alphabet) for alphabet in alphabets)


def _sparse(text: str, letters: set[str]) -> bool:
    return letters.isdisjoint("ðýþìù") and len(_FOREIGN.findall(text)) * 25 < len(text)


def _share(items: list[str], test: Callable[[str], bool]) -> float:
    return sum(map(test, items)) / len(items) if items else 1.0


def _well_cased(word: str) -> bool:
    return word.isupper() or word[1:] == word[1:].lower()


def _plausible(page: str, text: str) -> bool:
    if page == "gb18030":  # It holds the accents of pinyin, which serve for "café" too.
        text = re.sub("[àáèéêìíòóùúü]", "a", text)
    foreign = _FOREIGN.findall(text)
    # Two in five of Big5's characters end in a low byte. Text with none is in another of these code pages.
    if page == "cp950" and all(character.encode(page, "ignore")[-1:] > b"\xa0" for character in foreign):
        return False
    if page in _EVERYDAY:
        # An accent and the Latin letter after it also decode as one ideograph, but that one stands alone.
        together = len("".join(re.findall(r"[^\x00-\x7f]{2,}", text)))
        glued = len(re.findall(r"[a-z][^\W\x00-\x7f]|[^\W\x00-\x7f][a-z]", text))
        return together >= 0.7 * len(foreign) > 3 * glued and _share(foreign, lambda c: _everyday(c, page)) >= 0.9
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    marks = [letter for letter in foreign if not letter.isalpha() and letter not in _PUNCTUATION]
    if _share(words, _well_cased) < 0.9:
        return False
    if page in _SCRIPTS:
        native = _share(words, lambda word: all(unicodedata.name(c, "").startswith(_SCRIPTS[page]) for c in word))
        spelled = _share(words, lambda word: _FINAL_LETTERS.isdisjoint(word[:-1])) >= 0.95
        return native >= 0.9 and spelled and any(len(word) > 2 for word in words) and len(marks) * 50 <= len(foreign)
    if _GARBLED.search(text):
        return False
    if _share(words, lambda word: len(word) < 3 or any(letter.isascii() for letter in word)) < 0.9:
        return False
    if page == "cp1252":
        return len(re.findall(r"[^\x00-\x7f\xa0]{4}", text)) * 40 <= len(foreign)
    return not marks and _one_language(_letters(text), _OTHER_LATIN.get(page, _WESTERN))


def _everyday(character: str, page: str) -> bool:
    charset, *ranges = _EVERYDAY[page]
    code = character.encode(charset, "ignore")
    in_table = len(code) == 2 and (page != "cp949" or code[1] > 0xA0)
    return in_table and any(low <= code <= high for low, high in ranges)


def _likeliest(sample: bytes, readings: dict[str, str]) -> dict[str, str]:
    if "gb18030" in readings:
        # Everyday Big5 and Korean would not pass for everyday Chinese for long, but Chinese often passes for them.
        text = readings["gb18030"]
        spaced = re.search(r"[^\x00-\x7f] [^\x00-\x7f]", text)
        if "cp949" in readings and len(set(_FOREIGN.findall(text))) >= (6 if spaced else 12):
            return {"cp949": readings["cp949"]}
        if readings.keys() <= _EVERYDAY.keys() and ("cp949" not in readings or not spaced):
            return {"gb18030": text} if len(_FOREIGN.findall(text)) >= 4 else readings
    import charset_normalizer

    native = b" ".join(word for word in sample.split() if not word.isascii())
    scores = dict.fromkeys(readings, 0.0)
    for page in readings:
        for match in charset_normalizer.from_bytes(native, cp_isolation=[page], enable_fallback=False):
            scores[page] = match.coherence - match.chaos
    best = max(scores.values())
    return {page: text for page, text in readings.items() if scores[page] > best - _CLEAR_LEAD}
