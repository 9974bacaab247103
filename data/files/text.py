"""Text files, in whichever encoding they were saved."""

import codecs
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...models.errors import InputError
from . import limits

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EXACT_MARKS = [
    ("\ufeff".encode(name), name)
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
]
_BLOCK = 1 << 20  # bytes
_IN_WORDS = 0.5  # of the bytes beyond ASCII
_CYRILLIC_PHASES = re.compile(rb"(?s)[UI]\xe0.*[UI]\xe2.*[UI]\xf1")  # a, b and c in Windows-1251


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; give the path of a file")


def read_lines(path: Path) -> Iterator[str]:
    """The file's lines without their ends, one at a time."""
    with path.open(encoding=encoding_of(path), errors="replace") as file:
        for line in file:
            line = line.rstrip("\n\x1a\x00")
            if "\x00" in line:
                raise InputError(f"{path} is not a text file; check its format and its extension")
            yield line


def count_lines(path: Path) -> int:
    """How many lines a table has, from its bytes. One past the limits is refused on the way."""
    limits.TABLE_BYTES.check(path.stat().st_size, path)
    feeds = returns = unbroken = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            more = block.count(b"\n"), block.count(b"\r")
            feeds, returns = feeds + more[0], returns + more[1]
            unbroken = 0 if any(more) else unbroken + len(block)
            limits.LINE_BYTES.check(unbroken, path)
            limits.ROWS.check(max(feeds, returns) - limits.SPARE_LINES, path)
    return max(feeds, returns)


def read_text(path: Path, limit: limits.Limit = limits.CASE_BYTES) -> str:
    require_file(path)
    limit.check(path.stat().st_size, path)
    count_lines(path)
    return "\n".join(read_lines(path))


def with_replacements(path: Path, changes: Mapping[tuple[int, int, int], str]) -> bytes:
    """The file with some text replaced, each piece at a line and columns as `read_lines` has them.

    The encoding, any byte-order mark and the ends of the lines stay as they are.
    """
    content, encoding = path.read_bytes(), encoding_of(path)
    mark, encoding = next(
        ((mark, name) for mark, name in _EXACT_MARKS if content.startswith(mark)),
        (b"", encoding.removesuffix("-sig")),
    )
    errors = "surrogatepass" if "16" in encoding or "32" in encoding else "surrogateescape"
    text = content[len(mark) :].decode(encoding, errors)
    lines = io.StringIO(text, newline="").readlines()
    for (line, start, stop), new in sorted(changes.items(), reverse=True):
        lines[line - 1] = lines[line - 1][:start] + new + lines[line - 1][stop:]
    return mark + "".join(lines).encode(encoding, errors)


def encoding_of(path: Path) -> str:
    """What a byte-order mark says; else UTF-8 if the whole file is that; else Windows-1252."""
    require_file(path)
    with path.open("rb") as file:
        block, decoder = file.read(_BLOCK), codecs.getincrementaldecoder("utf-8")()
        if marked := [name for mark, name in _MARKS if block.startswith(mark)]:
            return marked[0]
        if block[:200].count(0) > len(block[:200]) / 3:
            return "utf-16-be" if block[0] == 0 else "utf-16-le"
        try:
            while block:
                decoder.decode(block)
                block = file.read(_BLOCK)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8-sig"


def in_its_code_page(content: bytes) -> str:
    """Text that is no UTF-8: as GBK or Windows-1251 if it reads as their words, or else as 1252.

    Western text has its accented letters one at a time, among plain ones.
    """
    runs = re.findall(rb"[\x80-\xff]+", content)
    words = [run for run in runs if len(run) > 1]
    if not runs or sum(map(len, words)) < _IN_WORDS * sum(map(len, runs)):
        return content.decode("cp1251" if _CYRILLIC_PHASES.search(content) else "cp1252", "replace")
    # Common Chinese characters take two bytes, and begin below the small Cyrillic letters.
    in_pairs = all(len(run) % 2 == 0 for run in runs)
    is_chinese = in_pairs and all(lead < 0xD8 for run in runs for lead in run[::2])
    is_chinese = is_chinese and any(byte < 0xC0 for run in runs for byte in run)
    return content.decode("gbk" if is_chinese else "cp1251", "replace")
