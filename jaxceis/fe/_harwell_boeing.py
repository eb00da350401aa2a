"""Harwell-Boeing files, as Ansys and the collections write them. SciPy's reader refuses both."""

import re

import numpy as np
from scipy.sparse import csr_array

from ._entries import Entries
from ._text import Lines

_TYPE_LINE = re.compile(rb"\s*([RCPI][SUHZR][AE])\s+(\d+)\s+(\d+)\s+(\d+)")
#: The count and width of a Fortran format such as (16I5), once any scale such as 1P is gone.
_FORMAT = re.compile(rb"([1-9]\d?)?\(?(?:I|ES|[EDFG])([1-9]\d?)")
_SCALE = re.compile(rb"\d+P,?|\s")


def is_harwell_boeing(lines: Lines) -> bool:
    return any(_TYPE_LINE.match(line) for line in lines.text[1:3])


def read_harwell_boeing(lines: Lines) -> csr_array:
    if not _TYPE_LINE.match(lines.text[1]):
        lines = lines[1:]  # the title, which may be blank
    lengths = lines[:1].words().integers("a count of lines").tolist()
    if len(lengths) not in (4, 5) or min(lengths) < 0:
        raise lines.unexpected(0, "four or five counts of lines")
    kind, *shape = _TYPE_LINE.findall(lines.text[1])[0]
    size, columns, count = (int(number) for number in shape)
    if kind not in (b"RSA", b"RUA", b"RRA", b"ISA", b"IUA") or size != columns or size == 0:
        raise lines.unexpected(1, "a real, square and assembled matrix, of type RSA or RUA")
    has_right_side = sum(lengths[4:]) > 0
    edges = np.cumsum([4 if has_right_side else 3, *lengths[1:]])
    if len(lines) != edges[-1]:
        cause = "It is truncated" if len(lines) < edges[-1] else "It holds more than one matrix"
        raise lines.error(
            -1,
            f"the file ends with {len(lines) - edges[0]} lines of data, but line "
            f"{lines.numbers[0]} announces {edges[-1] - edges[0]}. {cause}, or was edited.",
        )
    formats = _FORMAT.findall(_SCALE.sub(b"", lines.text[2]))
    if len(formats) < 3:
        raise lines.unexpected(2, "three Fortran formats, such as (16I5) (16I5) (4E20.12)")
    pointers, indices, values = (
        _fields(lines, slice(start, end), layout, expected)
        for start, end, layout, expected in zip(edges, edges[1:], formats, (size + 1, count, count))
    )
    starts = pointers.integers("a column pointer")
    rising = np.diff(starts, prepend=1) >= 0
    rising[[0, -1]] &= starts[[0, -1]] == [1, count + 1]
    pointers.require(rising, f"column pointers that rise from 1 to {count + 1}")
    rows = indices.integers("a row") - 1
    indices.require((rows >= 0) & (rows < size), f"a row from 1 to {size}")
    values.require_whole_last_value()
    entry_columns = np.repeat(np.arange(size), np.diff(starts))
    entries = Entries(rows, entry_columns, values.table(1, "a value")[:, 0], values)
    return entries.matrix(size, mirror=kind in (b"RSA", b"ISA"))


def _fields(lines: Lines, part: slice, layout: tuple[bytes, bytes], expected: int) -> Lines:
    """Numbers between blanks, since some writers misstate their widths; by width if they touch."""
    fields = lines[part].words()
    if len(fields) != expected:
        each_line, width = layout
        fields = lines[part].fields(int(width), int(each_line or 1))
        fields = fields[fields.text != b""]
    if len(fields) != expected:
        raise lines.error(
            part.stop - 1,
            f"a block ends here with {len(fields)} numbers, but the header announces {expected}. "
            "The file is truncated, or was edited.",
        )
    return fields
