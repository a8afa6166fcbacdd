"""The table of samples that we write and read back: one row a point, with nothing lost."""

SAMPLE_COLUMNS = ("time", "signal", "value", "unit", "source", "version", "flags", "rate_hz")
FLAG_SEPARATOR = " "

_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def as_text(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula, by the usual leading apostrophe."""
    return "'" + text if text.startswith(_FORMULA_STARTS) or text != text.strip() else text


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") else cell.strip()
