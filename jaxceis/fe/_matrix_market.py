"""Matrix Market files. SciPy's reader takes 1.5D+03 for 1.5, and names no line."""

import numpy as np
from scipy.sparse import csr_array

from ._entries import Entries
from ._text import Lines

#: Far more than can be factorised, so a larger size is a damaged header.
_MOST_ROWS = 20_000_000


def is_matrix_market(lines: Lines) -> bool:
    return bool(lines.text[0].lstrip().startswith((b"%%MATRIXMARKET", b"%MATRIXMARKET")))


def read_matrix_market(lines: Lines) -> csr_array:
    match lines.text[0].split()[1:]:
        case [
            b"MATRIX",
            b"COORDINATE" | b"ARRAY" as layout,
            b"REAL" | b"DOUBLE" | b"INTEGER",
            b"GENERAL" | b"SYMMETRIC" as symmetry,
        ]:
            symmetric = symmetry == b"SYMMETRIC"
        case _:
            raise lines.unexpected(0, "a real or integer matrix that is general or symmetric")
    lines = lines.without_comments(b"%")
    sparse = layout == b"COORDINATE"
    header = lines[:1].table(3 if sparse else 2, "the size of the matrix", whole=3)
    size, columns, *listed = (int(number) for number in header[0])
    if size != columns or not 0 < size <= _MOST_ROWS:
        raise lines.unexpected(0, f"the size of a square matrix of up to {_MOST_ROWS:,} rows")
    dense_count = size * (size + 1) // 2 if symmetric else size**2
    count = listed[0] if sparse else dense_count
    body = lines[1:]
    if len(body) != count:
        cause = "It is truncated" if len(body) < count else "It holds more than one matrix"
        raise lines.error(
            -1,
            f"the file ends after {len(body)} entries, but line {lines.numbers[0]} announces "
            f"{count}. {cause}, or was edited.",
        )
    entries = Entries.from_triplets(body) if sparse else _dense_entries(body, size, symmetric)
    entries.require_within(size, f"line {lines.numbers[0]} announces")
    return entries.matrix(size, mirror=symmetric)


def _dense_entries(body: Lines, size: int, symmetric: bool) -> Entries:
    """Values go down each column, from the diagonal if the matrix is symmetric."""
    values = body.table(1, "one value")[:, 0]
    body.require_whole_last_value()
    columns, rows = np.triu_indices(size, 0 if symmetric else -size)
    return Entries(rows, columns, values, body)
