"""Sizes beyond which a table is refused before it can exhaust memory."""

from recjax.errors import InputError

MAX_BYTES = 500_000_000  # of a file, and of its content once unpacked
MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000
MAX_CASES = 1_000_000_000
MAX_PERIODS = 1_000_000
PLAUSIBLE_YEARS = (1500, 2200)  # dates outside need an explicit window


def check_bytes(size: int) -> None:
    """Refuse a file that is too large."""
    if size > MAX_BYTES:
        raise InputError(f"The file holds more than the limit of {MAX_BYTES:,} bytes. Save only the part you need.")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table has {rows:,} rows of {columns:,} columns; the limits are {MAX_ROWS:,} rows, "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Save only the part you need."
        )
