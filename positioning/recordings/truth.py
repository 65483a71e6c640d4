"""Where devices really were, as parallel columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from positioning.core.arrays import Floats, Objects, Selection, objects


@dataclass(frozen=True)
class Truth:
    time: Floats  # (n,) Unix seconds
    device: Objects  # (n,) ids
    xyz: Floats  # (n, 3)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([np.empty(0), *(part.time for part in parts)]),
            np.concatenate([objects(()), *(part.device for part in parts)]),
            np.concatenate([np.empty((0, 3)), *(part.xyz for part in parts)]),
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Selection) -> Self:
        return type(self)(self.time[rows], self.device[rows], self.xyz[rows])
