"""Which alerts a site's rules raise and end. It has no I/O and no clock.

1. `enters` and `leaves` raise an alert for each such event. It is over at once.
2. The other kinds raise one when their condition has held for `for_s`, and end it when it holds no
   more. So a rule has at most one open alert about a device or an anchor.
3. A stay counts up to when the device was last heard. So neither an outage, nor the silence before
   a device goes away, makes it too long.
4. A device is missing while it is away, which it never is for want of anchors.
5. A spell that began and ended unseen, as in a backlog, still raises its alert.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from positioning.core.records import Alert, RuleKind
from positioning.site.model import Site
from positioning.site.rules import Rule
from positioning.store.spells import Change, Spell

_Key = tuple[str, str | None, str | None]  # a rule, and its device or its anchor
_UNITS = (("d", 86_400), ("h", 3_600), ("min", 60))


class Rulebook:
    def __init__(self, site: Site) -> None:
        self.site = site
        self._zones = {zone.id: zone.name or zone.id for zone in site.zones}
        self._rules: dict[RuleKind, list[Rule]] = defaultdict(list)
        for rule in site.rules:
            self._rules[rule.when].append(rule)

    @cached_property
    def timed_devices(self) -> list[str] | None:
        """Those that can stay too long or go missing; None for any."""
        rules = self._rules["stays"] + self._rules["missing"]
        if rules and not self.site.devices:
            return None
        return [id_ for id_ in self.site.devices_by_id if any(self._covers(r, id_) for r in rules)]

    def about(self, kind: RuleKind, device: str, zone: str | None = None) -> Iterator[Rule]:
        rules = self._rules[kind]
        return (r for r in rules if r.zone in (None, zone) and self._covers(r, device))

    def about_anchor(self, anchor: str) -> Iterator[Rule]:
        return (rule for rule in self._rules["anchor_down"] if rule.anchor in (None, anchor))

    def away_after_s(self, device: str) -> float:
        listed = self.site.devices_by_id.get(device)
        return (listed and listed.away_after_s) or self.site.tracking.away_after_s

    def alert(self, rule: Rule, subject: str, zone: str | None, since: float) -> Alert:
        is_anchor = rule.when == "anchor_down"
        listed = (self.site.anchors_by_id if is_anchor else self.site.devices_by_id).get(subject)
        who, where = (listed and listed.name) or subject, self._zones.get(zone or "", zone)
        lasted = f"for over {_in_words(rule.for_s)}"
        what = {
            "enters": f"entered {where}",
            "leaves": f"left {where}",
            "stays": f"has been in {where} {lasted}",
            "missing": f"has been missing {lasted}" if rule.for_s else "is missing",
            "anchor_down": f"has been down {lasted}" if rule.for_s else "is down",
        }[rule.when]
        return Alert(
            id=0,
            time=since + rule.for_s,
            rule=rule.id,
            kind=rule.when,
            text=f"{'Anchor ' * is_anchor}{who} {what}",
            device=None if is_anchor else subject,
            zone=zone,
            anchor=subject if is_anchor else None,
            webhook=rule.webhook,
            delivery="pending" if rule.webhook else None,
        )

    def _covers(self, rule: Rule, device: str) -> bool:
        if rule.device:
            return device == rule.device
        listed = self.site.devices_by_id.get(device)
        if rule.group:
            return listed is not None and rule.group in listed.groups
        return listed is not None or not self.site.devices  # passers-by raise no alerts


class Review:
    """One look at the site. Give it the events first, and then how things stand."""

    def __init__(self, rulebook: Rulebook, open_alerts: Sequence[Alert]) -> None:
        self.raised: list[Alert] = []
        self.ended: dict[int, float] = {}  # the time, by the alert's id
        self.stays_due: list[tuple[str, float]] = []  # each device, and when it will be too long
        self._book = rulebook
        self._open = {_key(alert): alert for alert in open_alerts}
        self._holding: set[_Key] = set()

    def take_change(self, change: Change) -> None:
        book, device, zone = self._book, change.device, change.zone
        if change.kind in ("enter", "leave"):
            for rule in book.about("enters" if change.kind == "enter" else "leaves", device, zone):
                alert = book.alert(rule, device, zone, change.time)
                self.raised.append(replace(alert, ended_at=change.time))
        if change.kind in ("leave", "back"):
            until = change.time - (book.away_after_s(device) if change.is_silence else 0)
            for rule in book.about("stays" if zone else "missing", device, zone):
                if lasting := self._open.pop((rule.id, device, None), None):
                    self.ended[lasting.id] = change.time
                elif change.since is not None and until - change.since >= rule.for_s:
                    alert = book.alert(rule, device, zone, change.since)
                    self.raised.append(replace(alert, ended_at=change.time))

    def take_spell(self, spell: Spell, until: float) -> None:
        """It is known to have lasted until that time."""
        if spell.away or spell.zone:
            kind: RuleKind = "missing" if spell.away else "stays"
            for rule in self._book.about(kind, spell.device, spell.zone):
                alert = self._book.alert(rule, spell.device, spell.zone, spell.since)
                self._hold(alert, alert.time <= until or not rule.for_s)

    def take_anchors(self, down_since: Mapping[str, float], until: float) -> None:
        for anchor, since in down_since.items():
            for rule in self._book.about_anchor(anchor):
                alert = self._book.alert(rule, anchor, None, since)
                self._hold(alert, alert.time <= until)

    def leave_as_it_is(self, device: str) -> None:
        self._holding.update(key for key in self._open if key[1] == device)

    def end_the_rest(self, now: float) -> None:
        """Those whose anchor is back, or whose rule or device is gone."""
        self.ended |= {a.id: now for key, a in self._open.items() if key not in self._holding}

    def _hold(self, alert: Alert, is_due: bool) -> None:
        self._holding.add(key := _key(alert))
        if key in self._open:
            return
        if is_due:
            self.raised.append(alert)
        elif alert.device and alert.kind == "stays":
            self.stays_due.append((alert.device, alert.time))


def _key(alert: Alert) -> _Key:
    return alert.rule, alert.device, alert.anchor


def _in_words(seconds: float) -> str:
    unit, size = next((u for u in _UNITS if seconds and not seconds % u[1]), ("s", 1))
    return f"{seconds / size:.10g} {unit}"
