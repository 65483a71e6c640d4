"""The `tracking.rssi_filter` section: the filter that each link passes before the estimator."""

from typing import Literal

from positioning.site.fields import Section


class RssiFilterSettings(Section):
    name: Literal["gm", "gmrb", "igm", "rate"]
