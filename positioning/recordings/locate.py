"""Runs a recording through the tracker, with no server."""

from collections.abc import Iterable, Iterator

from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.site.identity import Identities
from positioning.site.model import Site
from positioning.tracking.epochs import epoch_end
from positioning.tracking.screening import Skipped, screen
from positioning.tracking.tracker import Output, Tracker


def track(chunks: Iterable[Readings], tracker: Tracker, skipped: Skipped) -> Iterator[Output]:
    """Tracks chunks that follow one another in time, and adds what it leaves out to `skipped`."""
    identities = Identities(tracker.site)
    latest = None
    for chunk in chunks:
        readings, left_out = screen(chunk, identities)
        skipped.update(left_out)
        if len(readings):
            latest = readings.time.max(keepdims=True)
            tracker.add(readings)
            yield tracker.advance(float(latest[0]))
    if latest is not None:
        yield tracker.advance(float(epoch_end(latest, tracker.site.tracking.epoch_s)[0]))
    skipped.counts.update(tracker.untracked)


def live_positions(chunks: Iterable[Readings], site: Site, skipped: Skipped) -> Iterator[Positions]:
    """The positions that a server would have given for chunks that follow one another in time."""
    return (output.positions for output in track(chunks, Tracker(site), skipped))


def locate(readings: Readings, site: Site) -> Positions:
    """Every position of a recording that fits in memory."""
    outputs = track([readings], Tracker(site), Skipped())
    return Positions.concatenate([output.positions for output in outputs])
