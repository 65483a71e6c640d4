"""Runs the site's rules. All that it goes by is in the store, so any node can carry on."""

import asyncio
import math
import time
from contextlib import suppress

from positioning.core.errors import UnavailableError
from positioning.server.service.rulebook import Review, Rulebook
from positioning.server.service.service import Service
from positioning.server.tasks import wait_for_event
from positioning.store import alerts, events, spells

POLL_S = 1.0
# After a start, anchors take this long to come back and to deliver what they heard meanwhile.
SETTLE_S = 30.0
_EVENTS_AT_ONCE = 2_000
# A review rests for this many times as long as it took, which is long only on a large site.
_REST = 10.0


async def run(service: Service) -> None:
    watch = _Watch(service)
    while True:
        stored, began, is_behind = service.feeds.events_stored, time.monotonic(), False
        with suppress(UnavailableError):
            is_behind = await watch.review()
        if not is_behind:
            await asyncio.sleep(min(_REST * (time.monotonic() - began), 5 * POLL_S))
            await wait_for_event(stored, POLL_S)


class _Watch:
    def __init__(self, service: Service) -> None:
        self._service, self._database = service, service.database
        self._rulebook = Rulebook(service.site.file.site)
        self._is_idle = False  # there are no rules, and the store knows it
        self._reviewed_at = self._settled_at = -math.inf
        self._down_since: dict[str, float] = {}

    async def review(self) -> bool:
        """Returns whether there are more events to read."""
        site, now = self._service.site, self._service.now()
        if now - self._reviewed_at > SETTLE_S:  # a start, a pause, or a store that was down
            self._settled_at = now + SETTLE_S
        if site.file.site is not self._rulebook.site:
            self._rulebook = Rulebook(site.file.site)
        if self._is_idle and not site.file.site.rules:
            self._reviewed_at = now
            return False

        seen, open_alerts = await asyncio.to_thread(alerts.progress, self._database)
        review, event_id, changes = Review(self._rulebook, open_alerts), alerts.NO_RULES, []
        if site.file.site.rules:
            event_id = seen.event_id
            if event_id == alerts.NO_RULES:
                event_id = await asyncio.to_thread(
                    events.last_id_before, self._database, site.stored_at
                )
            changes = await asyncio.to_thread(self._take_changes, review, event_id)
            event_id = changes[-1].id if changes else event_id
        if not (is_behind := len(changes) == _EVENTS_AT_ONCE):
            until = now if now >= self._settled_at else -math.inf
            await self._take_spells(review, event_id, until)
            review.take_anchors(self._anchors_down(now), until)
            review.end_the_rest(now)

        self._reviewed_at, self._is_idle = now, False
        if review.raised or review.ended or event_id != seen.event_id:
            found = event_id, review.raised, review.ended, now
            if (
                await asyncio.to_thread(alerts.advance, self._database, seen, *found)
                and review.raised
            ):
                self._service.feeds.announce_events()
        else:
            self._is_idle = event_id == alerts.NO_RULES
        return is_behind

    def _take_changes(self, review: Review, after_id: int) -> list[spells.Change]:
        changes = spells.changes(self._database, after_id, _EVENTS_AT_ONCE)
        for change in changes:
            review.take_change(change)
        return changes

    async def _take_spells(self, review: Review, event_id: int, away_until: float) -> None:
        def take() -> None:
            devices = self._rulebook.timed_devices
            for spell in spells.present(self._database, devices) if devices != [] else ():
                if spell.event_id > event_id:  # the next review reads what has just happened
                    review.leave_as_it_is(spell.device)
                else:
                    review.take_spell(spell, away_until if spell.away else spell.heard_at)

        await asyncio.to_thread(take)
        # A position that is not stored yet may have events before it, so it only prompts a store.
        pipeline = self._service.pipeline
        if any((pipeline.unsaved.time_of(id_) or 0) >= due for id_, due in review.stays_due):
            await pipeline.freshen()

    def _anchors_down(self, now: float) -> dict[str, float]:
        """One that is deaf may just have no tag near it, unless something is known to be wrong."""
        self._down_since = {
            anchor.id: self._down_since.get(anchor.id, now)
            for anchor in self._service.list_anchors()
            if anchor.in_site
            and (anchor.state == "offline" or (anchor.state == "deaf" and anchor.problem))
        }
        return self._down_since
