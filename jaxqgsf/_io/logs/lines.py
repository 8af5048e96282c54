"""From bytes to numbered lines, never waiting for a byte beyond the line's end."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from jaxqgsf._io.logs import limits
from jaxqgsf._io.logs.faults import fault, over_limit
from jaxqgsf._io.logs.numbers import ERROR_VALUE

Line = tuple[int, str]

# Small enough that a block of the shortest lines takes only a few MB as Python objects.
_BLOCK = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_LINE_END = re.compile(r"\r{0,2}\n|\r")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) ?"(?:[^"]|"")*+$')
_UNDECODED = re.compile("[\udc80-\udcff]")
_COMMENT = re.compile(r"\s*(?:#(?!#*\s*[,;\t]|##+$)|%|//)")


def is_comment(text: str) -> bool:
    """A spreadsheet's #N/A, #DIV/0! or #### is a cell, not a comment."""
    if not _COMMENT.match(text):
        return False
    # Spreadsheets write them in capitals, and #note! is a remark.
    error = ERROR_VALUE.match(text.lstrip())
    return not (error and error[0].isupper())


def decode_text(content: bytes) -> str:
    """A whole file as an editor may have saved it: Unicode or Windows-1252, any line ends."""
    encoding = _marked_encoding(content) or "utf-8"
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    return _LINE_END.sub("\n", text).lstrip("\ufeff").rstrip("\x1a")


def read_lines(stream: IO[bytes], source: str, encoding: str | None) -> Iterator[list[Line]]:
    """Yield the lines that have arrived, in batches. A quoted cell may hold line breaks."""
    count = 0
    held: list[Line] = []
    for texts in _split(_decode(stream, source, encoding), source):
        batch = list(enumerate(texts, count + 1))
        count += len(texts)
        joined = "".join(texts)
        if "\0" in joined:
            row = next(number for number, text in batch if "\0" in text)
            text = "this is not text (it holds NUL bytes); remove the row, or export the log as CSV"
            raise fault(source, text, row)
        if held or '"' in joined:
            batch = list(_join_quoted(batch, held, source))
        yield batch
    if held:
        raise fault(source, 'a quote (") opens here and never closes; remove it', held[0][0])


def _join_quoted(batch: list[Line], held: list[Line], source: str) -> Iterator[Line]:
    for number, text in batch:
        odd = text.count('"') % 2
        if held:
            held.append((number, text))
            if odd:
                yield held[0][0], " ".join(part for _, part in held)
                held.clear()
            elif len(held) > limits.LINES_IN_A_CELL:
                raise fault(source, 'a quote (") opens here and stays open; remove it', held[0][0])
        elif odd and _OPEN_QUOTE.search(text) and not is_comment(text):
            held.append((number, text))
        else:
            yield number, text


def _split(pieces: Iterator[str], source: str) -> Iterator[list[str]]:
    rest, count, after_return = "", 0, False
    for piece in pieces:
        text = rest + piece
        if after_return:
            # The last line was passed on at its CR, before the rest of its ending had come.
            if text in ("", "\r"):
                rest = text
                continue
            text = re.sub(r"\A\r?\n", "", text)
        after_return = text.endswith("\r")
        if text.endswith("\r\r"):
            text = text[:-1]
        *texts, rest = _LINE_END.split(text) if "\r" in text else text.split("\n")
        if max(len(rest), len(texts[0]) if texts else 0) > limits.LINE_LENGTH:
            raise over_limit(source, limits.LINE_LENGTH, "characters in a line", count + 1)
        count += len(texts)
        if not text.isascii():
            texts = list(map(_repair, texts))
        yield texts
    # DOS programs end a file with Ctrl-Z.
    if rest := rest.rstrip("\r\x1a"):
        yield [_repair(rest)]


def _repair(text: str) -> str:
    """Take text that is not UTF-8, as "surrogateescape" left it, for Windows-1252."""
    # The code page only affects names, so a wrong one shows as a column that is not found.
    if _UNDECODED.search(text):
        text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return text.lstrip("\ufeff")


def _decode(stream: IO[bytes], source: str, encoding: str | None) -> Iterator[str]:
    read = getattr(stream, "read1", stream.read)
    block = b""
    while len(block) < 4 and b"\n" not in block and (more := read(_BLOCK)):
        block += more
    marked = _marked_encoding(block)
    name = marked or encoding or _unmarked_encoding(block)
    lenient = name == "utf-8" and (marked or encoding is None)
    decoder = codecs.getincrementaldecoder(name)("surrogateescape" if lenient else "strict")
    row = 1
    try:
        while block:
            piece = decoder.decode(block)
            row += piece.count("\n")
            yield piece
            block = read(_BLOCK)
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            row += error.object[: error.start].count(b"\n")
        text = f"this is not {name} text; set encoding in [columns], or save the log as UTF-8"
        raise fault(source, text, row) from None


def _marked_encoding(start: bytes) -> str | None:
    return next((name for mark, name in _MARKS if start.startswith(mark)), None)


def _unmarked_encoding(start: bytes) -> str:
    """UTF-16 shows in the zero half of each digit, separator and Latin letter."""
    start = start[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
