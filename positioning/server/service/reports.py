"""How long devices stayed where, and how many were there. `store.visits` says what a visit is."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.core.records import Dwell, Occupancy
from positioning.server.service.service import Service
from positioning.store import visits
from positioning.store.visits import ReportQuery, Visits

MAX_OCCUPANCY_ROWS = 200_000
_ROUND_STEPS_S = (60, 300, 900, 3_600, 6 * 3_600, 86_400)
_USUAL_STEPS = 200


async def dwell(service: Service, query: ReportQuery) -> list[Dwell]:
    """By device and zone. A visit that reaches into the period counts, with the part inside it."""
    query = await _prepared(service, query)

    def report() -> list[Dwell]:
        rows = [
            Dwell(
                found.device,
                service.queries.names([found.device])[0],
                found.zone,
                len(found.start),
                round(float((found.end - found.start).sum()), 3),
            )
            for found in _visits(service, query)
        ]
        return sorted(rows, key=lambda row: (row.device, row.zone))

    async with service.reporting:
        return await asyncio.to_thread(report)


async def occupancy(service: Service, query: ReportQuery, step_s: float = 0) -> list[Occupancy]:
    """By time and zone. With no `step_s`, in at most 200 steps of a round length."""
    if step_s and not 1 <= step_s <= 1e9:
        raise InputError(f"a step lasts at least a second, not {step_s:g}")
    query = await _prepared(service, query)

    def report() -> list[Occupancy]:
        by_zone: dict[str, list[Visits]] = defaultdict(list)
        for found in _visits(service, query):
            by_zone[found.zone].append(found)
        stays = {zone: _together(parts) for zone, parts in by_zone.items()}
        zones = [query.zone] if query.zone else [zone.id for zone in service.site.file.site.zones]
        zones += sorted(stays.keys() - set(zones))
        first = min((start[0] for start, _ in stays.values()), default=math.inf)
        last = max((end[-1] for _, end in stays.values()), default=-math.inf)
        # The future is not empty, but unknown.
        until = last if query.until is None else min(query.until, service.now())
        edges = _edges(query.since, first, until, step_s, len(zones))
        nobody = np.empty(0), np.empty(0)
        counts = [_counts(*stays.get(zone, nobody), edges) for zone in zones]
        return [
            Occupancy(time, zone, mean[i], peak[i])
            for i, time in enumerate(edges[:-1].tolist())
            for zone, (mean, peak) in zip(zones, counts, strict=True)
        ]

    async with service.reporting:
        return await asyncio.to_thread(report)


async def _prepared(service: Service, query: ReportQuery) -> ReportQuery:
    query = replace(service.queries.checked(query), zone=service.queries.zone_id(query.zone))
    if query.since is not None and query.until is not None and query.until < query.since:
        raise InputError("until is before since")
    await service.pipeline.freshen()
    return query


def _visits(service: Service, query: ReportQuery) -> Iterator[Visits]:
    """Cut to the period, and under the id that each device has now."""
    site = service.site
    since = -math.inf if query.since is None else query.since
    until = math.inf if query.until is None else query.until
    of_listed: dict[tuple[str, str], list[Visits]] = defaultdict(list)
    for found in visits.read(service.database, query.zone):
        id_ = site.identities.resolve(found.device)[1]
        inside = (found.start < until) & ((found.end > since) | (found.start >= since))
        if query.device not in (None, id_) or not inside.any():
            continue
        start, end = np.maximum(found.start[inside], since), np.minimum(found.end[inside], until)
        if id_ in site.file.site.devices_by_id:
            of_listed[id_, found.zone].append(Visits(id_, found.zone, start, end))
        else:
            yield Visits(id_, found.zone, start, end)
    for key, parts in of_listed.items():
        yield parts[0] if len(parts) == 1 else Visits(*key, *_united(parts))


def _united(parts: list[Visits]) -> tuple[Floats, Floats]:
    """A former id stays in its zone until it goes away, beside the new one."""
    start, end = _together(parts)
    is_gap = start[1:] > end[:-1]
    return start[np.append(True, is_gap)], end[np.append(is_gap, True)]


def _together(parts: list[Visits]) -> tuple[Floats, Floats]:
    """All their starts and all their ends, each sorted by itself."""
    start, end = zip(*((part.start, part.end) for part in parts), strict=True)
    return np.sort(np.concatenate(start)), np.sort(np.concatenate(end))


def _edges(since: float | None, first: float, until: float, step_s: float, zones: int) -> Floats:
    """The steps begin at `since`, or else at a round time before the `first` visit."""
    start = max(first if since is None else since, 0)
    if not start < until:
        return np.empty(0)
    if not step_s:
        least_s = (until - start) / min(_USUAL_STEPS - 1, MAX_OCCUPANCY_ROWS // max(zones, 1) - 1)
        days_s = math.ceil(least_s / 86_400) * 86_400
        step_s = next((step for step in _ROUND_STEPS_S if step >= least_s), days_s)
    start -= start % step_s if since is None else 0
    steps = math.ceil((until - start) / step_s)
    if (rows := steps * max(zones, 1)) > MAX_OCCUPANCY_ROWS:
        raise InputError(
            f"that makes {rows:,} rows, and the limit is {MAX_OCCUPANCY_ROWS:,}; "
            "take a longer step, a shorter period or one zone"
        )
    edges = start + step_s * np.arange(steps, dtype=float)
    return np.append(edges[edges < until], until)


def _counts(start: Floats, end: Floats, edges: Floats) -> tuple[list[float], list[int]]:
    """The mean and the peak between each two edges. The count is level between any two times."""
    if not len(edges):
        return [], []
    times = np.concatenate([start, end])
    times = np.sort(
        np.append(times[(times > edges[0]) & (times < edges[-1])], edges), kind="stable"
    )
    count = np.searchsorted(start, times[:-1], "right") - np.searchsorted(end, times[:-1], "right")
    first = np.searchsorted(times, edges[:-1])
    mean = np.add.reduceat(count * np.diff(times), first) / np.diff(edges)
    return mean.round(4).tolist(), np.maximum.reduceat(count, first).tolist()
