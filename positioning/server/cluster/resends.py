"""Drops what a partition has taken before.

A run's batches reach a partition in order through any one gateway, and a sender that moves to
another starts again at its first batch that was not acknowledged. So one mark per run is enough.
"""

import numpy as np

from positioning.core.readings import Readings
from positioning.server.cluster.messages import Message
from positioning.store.cluster import WHOLE, RunMark

_START = RunMark()


class Resends:
    def __init__(self, marks: dict[str, RunMark]) -> None:
        self.dropped = 0
        self._marks = marks
        self._changed: dict[str, RunMark] = {}

    def new_readings(self, message: Message) -> Readings:
        repeated, start = [], 0
        for run_id, sequence, rows, first_row, is_last in message.pieces:
            mark = self._marks.get(run_id, _START)
            if sequence <= mark.sequence:
                taken = mark.rows - first_row if sequence == mark.sequence else rows
                repeated.append(slice(start, start + min(max(taken, 0), rows)))
            reached = RunMark(sequence, WHOLE if is_last else first_row + rows)
            if reached > mark:
                self._marks[run_id] = self._changed[run_id] = reached
            start += rows
        if not repeated:
            return message.readings
        new = np.ones(start, bool)
        for old in repeated:
            new[old] = False
        self.dropped += start - int(new.sum())
        return message.readings[new].compact()

    def take_changes(self) -> dict[str, RunMark]:
        changed, self._changed = self._changed, {}
        return changed
