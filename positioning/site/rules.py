"""Rules: what the site's users want to be told of."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from positioning.core.ids import canonical_id
from positioning.core.records import RuleKind
from positioning.core.spelling import suggestion
from positioning.site.fields import FieldError, Id, NonNegative, Section

MAX_RULES = 1_000
_TAKES: dict[RuleKind, set[str]] = {
    "enters": {"device", "group", "zone"},
    "leaves": {"device", "group", "zone"},
    "stays": {"device", "group", "zone", "for_s"},
    "missing": {"device", "group", "for_s"},
    "anchor_down": {"anchor", "for_s"},
}


class Rule(Section):
    """One that names no device or group, no zone, or no anchor is about any."""

    id: Id
    when: RuleKind
    device: Annotated[Id, AfterValidator(canonical_id)] | None = None
    group: Id | None = None
    zone: Id | None = None
    anchor: Id | None = None
    for_s: NonNegative = 0.0  # how long it must have lasted
    webhook: Id | None = None  # a name only: readers see the site, and an address may be a secret

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for field in ("device", "group", "zone", "anchor", "for_s"):
            if getattr(self, field) and field not in _TAKES[self.when]:
                raise FieldError(f"has no meaning with `when: {self.when}`", field)
        if self.device and self.group:
            raise FieldError("give either a device or a group", "group")
        if self.when == "stays" and not self.for_s:
            raise ValueError("`when: stays` needs for_s, the seconds that are too long")
        if "://" in (self.webhook or ""):
            raise FieldError(
                "takes a name; `positioning webhook set` gives it its address", "webhook"
            )
        return self


def check_rules(rules: Sequence[Rule], **ids: Collection[str]) -> None:
    """`ids` has those that the site lists, for `device`, `zone` and `anchor`."""
    if len(rules) > MAX_RULES:
        raise FieldError(f"there are {len(rules):,} rules; the limit is {MAX_RULES:,}", "rules")
    for i, rule in enumerate(rules):
        named: Mapping[str, str | None] = {kind: getattr(rule, kind) for kind in ids}
        for kind, id_ in named.items():
            if id_ is not None and id_ not in ids[kind]:
                hint = suggestion(id_, ids[kind]) or f"; give the id of one of the `{kind}s`"
                raise FieldError(f"there is no {kind} {id_!r}{hint}", "rules", i, kind)
