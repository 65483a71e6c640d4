"""The filter that decides which room, and so which floor, each device is in.

`room_votes` gives each room's probability, and this holds on to a room against its noise:

- A device that moves is in the likeliest room.
- One that rests leaves its room at once only for overwhelming odds, and otherwise for odds that
  last, by Page's cumulative sum. If it changed rooms and has hardly moved since, it is probably on
  a border, and needs more.
- One that is new, or was silent, keeps the room it has, or none, for one round of reports.
"""

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records
from positioning.estimators import model
from positioning.estimators.base import Averages, Epoch
from positioning.estimators.columns import group_total
from positioning.site.rooms import Rooms
from positioning.tracking.room_votes import MOST_ODDS, Votes

# ESPresense's nodes, the slowest anchors, each report within this time.
_LONGEST_ROUND_S = 5.5
# With this many silences in a row, single reports are all that there is to wait for.
_HABIT = 3

ROOM_DTYPE = np.dtype(
    [
        ("floor", "<i4"),  # index + 1; 0 before the first epoch
        ("moving", "<f4"),  # a running mean
        ("excess", "<f4"),  # the cumulative sum of the likeliest other room's log odds
        ("drifts", "<f4"),  # changes of room, which moving makes it forget
        ("waited_s", "<f4"),
        ("waiting", "?"),  # for the first round of reports
        ("patient", "?"),  # for every anchor, since after an outage some are back before the others
        ("silences", "u1"),  # how many of its epochs in a row came after one
        ("undecided", "?"),  # it has no room to hold on to
        # For people who ask why: the room that it had, and the two likeliest others.
        ("likely_zone", "<i4", (3,)),  # index + 1; 0 outside every zone
        ("likely_probability", "<f4", (3,)),
    ],
    align=True,
)


def note_return(state: Records, was_gone: Bools, has_zone: Bools) -> None:
    """One that kept its zone through a silence long enough to send it away was in an outage."""
    state["silences"] *= ~was_gone
    state["undecided"] |= was_gone & ~has_zone
    state["patient"] |= was_gone & has_zone


def await_round(
    state: Records, epoch: Epoch, averages: Averages, at_once: Bools, anchors: int
) -> None:
    """Follows the first round. It is over when an anchor reports again, or all have reported.

    Anchors that heard one packet `at_once` report as they hear, so none is still to come.
    """
    silent = epoch.dt_s > 2 * averages.round_s + _LONGEST_ROUND_S / 2
    state["silences"] = np.minimum(state["silences"] + 1, _HABIT) * silent
    silent &= state["silences"] < _HABIT
    state["waiting"] |= silent
    if len(rows := np.flatnonzero(state["waiting"])):
        waited_s = np.where(silent[rows], 0, state["waited_s"][rows] + epoch.dt_s[rows])
        since_s = waited_s[:, None] + 1e-3
        again = epoch.heard[rows] & (epoch.gap_s[rows] <= since_s)
        reported = ((epoch.age_s[rows] <= since_s) & ~epoch.held[rows]).sum(axis=1)
        over = (reported == anchors) | (again.any(axis=1) | at_once[rows]) & ~state["patient"][rows]
        state["waiting"][rows] = ~over & (waited_s < _LONGEST_ROUND_S)
        state["waited_s"][rows] = waited_s
    state["patient"] &= state["waiting"]


def decide(
    state: Records, rooms: Rooms, present: Ints, votes: Votes, averages: Averages
) -> tuple[Ints, Floats]:
    """Each device's room and its probability. Updates `state` in place."""
    room = np.vstack([present, votes.room])
    weight = np.vstack([np.zeros_like(votes.weight[0]), votes.weight])
    probability = group_total(room, weight, len(rooms))
    others = np.where(room == present, 0, probability)
    best = others.argmax(axis=0), np.arange(len(present))
    nats = np.log((others[best] + 1 / MOST_ODDS) / (probability[0] + 1 / MOST_ODDS))

    ready = ~state["waiting"]
    moving = state["moving"] + averages.renewed * (averages.moving - state["moving"])
    excess = np.maximum(state["excess"] + ready * averages.renewed * (nats - model.DRIFT_NATS), 0)
    drifts = state["drifts"] * (1 - averages.renewed * moving**2)
    hold_nats = model.HOLD_NATS * (1 + drifts)
    has_left, has_drifted = nats > hold_nats * (1 - moving) ** 2, excess > hold_nats
    leaves = (nats > 0) & (state["undecided"] | (ready & (has_left | has_drifted)))
    chosen = np.where(leaves, room[best], present)

    state["moving"], state["excess"] = moving, excess * ~leaves
    state["drifts"] = (drifts + leaves) * ~state["undecided"]
    state["floor"] = rooms.floor[chosen] + 1
    # Until it has a room, a device is in no zone, on the floor that is likeliest so far.
    state["undecided"] &= ~ready
    chosen = np.where(state["undecided"], rooms.zones + rooms.floor[chosen], chosen)
    _note_likeliest(state, rooms, room, probability, others, best[0])
    return chosen, np.minimum(np.where(leaves, others[best], probability[0]), 1, dtype=float)


def _note_likeliest(
    state: Records, rooms: Rooms, room: Ints, probability: Floats, others: Floats, best: Ints
) -> None:
    device = np.arange(len(best))
    rest = others * (room != room[best, device])
    third = rest.argmax(axis=0)
    likely = np.column_stack([room[0], room[best, device], room[third, device]])
    state["likely_zone"] = (likely + 1) * (likely < rooms.zones)
    state["likely_probability"].T[:] = probability[0], others[best, device], rest[third, device]
