"""What `update` and `dedup --append` do about old rows. docs/refits.md has the table."""

from typing import NamedTuple

from snstream.errors import DataError
from snstream.ledger.comparison import Comparison

MISSING = "forget", "keep"


class Verdict(NamedTuple):
    cause: str | None
    """Why all rows must be taken again, if they must."""
    away: list[int]
    """The entries whose files have gone, and whose rows stay."""
    replaced: list[int]
    """Those that count no longer."""


def judge(found: Comparison, n_taken: int, missing: str | None, holder: str, anew: str) -> Verdict:
    """The `holder` of the ledger has taken `n_taken` rows. `anew` says how to start it afresh."""
    ledger, changed, gone = found.ledger, found.changed, found.gone
    lost = [at for at in gone if not ledger[at].get("away")]
    if not found.has_old_rows:
        # The folder was emptied. But new rows under an old name may as well replace the old ones.
        lost, gone, changed = changed, gone + changed, []
    if lost and missing is None and found.hides_files:
        raise DataError(
            f"{found.source.name} has most of the rows that {holder} has taken, but not all, or "
            "not as they were. If it is all the data as it now stands, pass missing='forget' to "
            "take it anew. If it only repeats some old rows, pass missing='keep'"
        )
    if lost and missing is None:
        raise DataError(
            f"{holder} holds the rows of {found.names_of(lost)}, which {found.source.name} no "
            "longer has. If they were erased, pass --missing forget (missing='forget') to drop "
            "them. If they were archived, pass --missing keep"
        )
    forgotten = gone if missing == "forget" else []
    moved = "been rewritten as other files"
    if found.hides_files:
        moved = "come back in another order, or changed"
    causes = {
        "changed": changed,
        moved: found.compacted,
        "not stayed the same" if found.hides_files else "gone": forgotten,
    }
    replaced = [at for places in causes.values() for at in places]
    if not replaced:
        return Verdict(None, gone, [])
    cause = "; ".join(
        f"{found.names_of(at)} {'have' if len(at) > 1 else 'has'} {what}"
        for what, at in causes.items()
        if at
    )
    n_lacking = n_taken - found.old_run.rows - sum(ledger[at]["rows"] for at in replaced)
    if n_lacking > 0:
        lacking = sorted({*gone, *found.elsewhere}.difference(replaced))
        raise DataError(
            f"{cause}, so all rows must be taken again. But {holder} also holds {n_lacking:,} rows "
            f"that {found.source.name} lacks, from {found.names_of(lacking) or 'memory'}. Give all "
            f"its data, or {anew} to let it hold just this input"
        )
    return Verdict(cause, [], replaced)
