"""Which rows of a line list are imported cases."""

import numpy as np

from recjax.reading.notes import Notes, counted, listed, quoted
from recjax.reading.options import Options
from recjax.reading.roles import names
from recjax.reading.table.cells import Column, is_empty

_YES = {"1", "true", "t", "yes", "y", "ja", "oui", "si", "sim"}
_NO = {"0", "false", "f", "no", "n", "nein", "non", "nao"}
_ABROAD = {"imported", "import", "importedcase", "importiert", "importado", "importe", "abroad", "overseas", "travel"}
_ABROAD |= {"travelrelated", "travelassociated", "overseasacquired"}
_LOCAL = names.LOCAL | {"localcase", "locallyacquired", "localtransmission", "notimported", "nonimported", "community"}


def flags(column: Column, options: Options, notes: Notes) -> np.ndarray:
    """Which cases are imported. Under a name such as "local", a yes means that a case is not."""
    inverse = names.key(column.name) in _LOCAL
    abroad, local = _ABROAD | (_NO if inverse else _YES), _LOCAL | (_YES if inverse else _NO)
    words = [text if text[:1] in "-+<>" else names.key(text.removesuffix(".0")) for text in column.texts]
    odd = np.array([not is_empty(text) for text in column.texts]) & ~np.isin(words, [*abroad, *local])
    column.refuse(
        odd[column.codes],
        "which does not say whether the case is imported. Write yes or no, or imported or local"
        + (", or if the rows hold counts, set count=." if column.holds == "number" and not options.count else "."),
    )
    if column.empty.any():
        notes.warn(
            f"Counted {counted(column.empty.sum(), 'case')} with {listed(column.take(column.empty).texts)} in "
            f"{quoted(column.name)} as local, first at row {column.rows[column.empty][0]}; mark any that is imported."
        )
    if inverse:
        notes.append(f"A yes in {quoted(column.name)} was read as a local case.")
    return np.isin(words, list(abroad))[column.codes]
