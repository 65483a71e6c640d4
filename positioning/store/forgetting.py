"""Erases a device from every table."""

from positioning.store import checkpoints, events, positions, reading_log, sites
from positioning.store.database import Database

# Rewriting the file holds up ingest for about a second per 100 MB.
_REWRITE_BYTES = 512 * 2**20


def forget(database: Database, device: str) -> bool:
    """Says whether there was anything to erase. The tracker must have dropped the device first."""
    erased = sum(
        part.erase(database, device) for part in (checkpoints, positions, events, reading_log)
    )
    sites.drop_earlier_revisions(database)
    if database.path:
        # Deleted rows are zeroed, but copies of them may lie in the unused parts of pages.
        if database.path.stat().st_size <= _REWRITE_BYTES:
            database.execute_alone("VACUUM")
        database.execute_alone("PRAGMA wal_checkpoint(TRUNCATE)")
    return erased > 0
