"""The plot of `evaluate`: estimates beside the truth on the floor, and how the errors spread."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch
from matplotlib.ticker import PercentFormatter

from positioning.core.arrays import Floats, Ints, run_starts
from positioning.core.records import CHI2_95
from positioning.recordings.evaluate import Errors, rows_by_device
from positioning.recordings.plotting import COLOURS, FAINT, INK, draw_site, new_figure, plain
from positioning.site.geometry import Geometry, floor_at
from positioning.site.model import Site

MOST_MAPS = 6
_HEIGHT_IN = 7.2
_MAPS_WIDTH_IN = (6.5, 11.0)
_STILL_M = 0.3
_MOST_POINTS = 2_000
_MOST_ELLIPSES = 12
_ESTIMATE, _ERROR = COLOURS[:2]


@dataclass(frozen=True)
class _Map:
    title: str
    floor: int
    tracks: list[Ints]  # rows of the errors: one walk, or a set for each still device
    still: bool


def error_figure(errors: Errors, site: Site, title: str) -> Figure:
    maps, left_out = _choose_maps(errors, site)
    rows, columns, width_in = _grid(len(maps), Geometry.of(site))
    figure = new_figure(width_in + 4, _HEIGHT_IN)
    halves = figure.add_gridspec(1, 2, width_ratios=[width_in, 4])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])

    for index, map_ in enumerate(maps, 1):
        axes = left.add_subplot(rows, columns, index)
        draw_site(axes, site, map_.floor, labels=len(maps) <= 2)
        (_draw_still if map_.still else _draw_walk)(axes, errors, map_.tracks)
        axes.set_title(plain(map_.title))
    left.legend(handles=_legend(), loc="outside lower center", ncols=5)

    spread, honesty = right.subplots(2, 1, gridspec_kw={"hspace": 0.08})
    _draw_spread(spread, errors)
    _draw_honesty(honesty, errors)
    note = f" ({left_out} tracks between best and worst not drawn)" * bool(left_out)
    heading = f"Mean error {errors.score().mean:.2f} m: {plain(title[-70:])}{note}"
    figure.suptitle(heading, x=0.01, ha="left", size=12)
    return figure


def _grid(count: int, geometry: Geometry) -> tuple[int, int, float]:
    """The rows, columns and width in inches that draw `count` maps largest."""
    width_m, depth_m, _ = geometry.area_high - geometry.area_low
    narrowest_in, widest_in = _MAPS_WIDTH_IN

    def map_width_in(rows: int) -> float:
        fits_height = ((_HEIGHT_IN - 0.7) / rows - 0.6) * width_m / depth_m
        return float(min(fits_height, widest_in / math.ceil(count / rows) - 0.5))

    # More rows leave less of the height empty, which is worth slightly smaller maps.
    rows = max(range(1, min(count, 3) + 1), key=lambda rows: map_width_in(rows) * rows**0.4)
    columns = math.ceil(count / rows)
    return rows, columns, max(narrowest_in, columns * (map_width_in(rows) + 0.5))


def _choose_maps(errors: Errors, site: Site) -> tuple[list[_Map], int]:
    """A map for each walk and each floor's still devices, and how many did not fit."""
    floors = floor_at(Geometry.of(site).elevations, errors.truth.xyz[:, 2])
    error_m, maps = errors.error_m, []
    for floor in np.unique(floors).tolist():
        here = np.flatnonzero(floors == floor)
        where = f", {site.floors_upward[floor].id}" if len(site.floors) > 1 else ""
        still: list[Ints] = []
        for id_, rows in rows_by_device(errors.truth.device[here], errors.truth.time[here]).items():
            if np.ptp(errors.truth.xyz[here[rows], :2], axis=0).max() < _STILL_M:
                still.append(here[rows])
            else:
                name = getattr(site.devices_by_id.get(id_), "name", None) or id_
                title = f"{name[:24]}{where}: {error_m[here[rows]].mean():.2f} m"
                maps.append(_Map(title, floor, [here[rows]], still=False))
        if still:
            count = f"{len(still)} still device{'s' * (len(still) > 1)}"
            title = f"{count}{where}: {error_m[np.concatenate(still)].mean():.2f} m"
            maps.append(_Map(title, floor, still, still=True))
    maps.sort(key=lambda map_: float(error_m[np.concatenate(map_.tracks)].mean()))
    shown = [maps[i] for i in _spaced(len(maps), MOST_MAPS)]
    return shown, len(maps) - len(shown)


def _draw_walk(axes: Axes, errors: Errors, tracks: list[Ints]) -> None:
    rows = tracks[0][_spaced(len(tracks[0]), _MOST_POINTS)]
    true, estimated = errors.truth.xyz[rows, :2], errors.positions.xyz[rows, :2]
    ties = np.stack([true, estimated], axis=1)[_spaced(len(rows), 80)]
    axes.add_collection(LineCollection(list(ties), colors=_ERROR, lw=0.6, alpha=0.55, zorder=2))
    # A line breaks where the device was on another floor.
    breaks = run_starts(tracks[0] - np.arange(len(tracks[0])))[1:]
    gaps = np.searchsorted(rows, tracks[0][breaks])
    axes.plot(*np.insert(true, gaps, np.nan, axis=0).T, color=INK, lw=1.3, zorder=3)
    axes.plot(*np.insert(estimated, gaps, np.nan, axis=0).T, color=_ESTIMATE, lw=1.3, zorder=4)
    axes.plot(*true[0], "o", color=INK, ms=4.5, zorder=4)
    _draw_ellipse(axes, estimated[-1], errors.positions.cov[rows[-1]])


def _draw_still(axes: Axes, errors: Errors, tracks: list[Ints]) -> None:
    every = np.concatenate(tracks)
    cloud = errors.positions.xyz[every[_spaced(len(every), _MOST_POINTS)], :2]
    true = np.array([errors.truth.xyz[rows[0], :2] for rows in tracks])
    mean = np.array([errors.positions.xyz[rows, :2].mean(axis=0) for rows in tracks])
    ties = list(np.stack([true, mean], axis=1))
    axes.scatter(cloud[:, 0], cloud[:, 1], s=4, color=_ESTIMATE, alpha=0.18, lw=0, zorder=2)
    axes.add_collection(LineCollection(ties, colors=_ERROR, lw=0.9, zorder=3))
    axes.scatter(true[:, 0], true[:, 1], s=18, color=INK, zorder=4)
    axes.scatter(mean[:, 0], mean[:, 1], s=22, color=_ESTIMATE, ec="white", lw=0.5, zorder=4)
    for index in _spaced(len(tracks), len(tracks) if len(tracks) <= _MOST_ELLIPSES else 1):
        last = tracks[index][-1]
        _draw_ellipse(axes, errors.positions.xyz[last, :2], errors.positions.cov[last])


def _draw_ellipse(axes: Axes, centre: Floats, cov: Floats) -> None:
    variances, directions = np.linalg.eigh(cov[:2, :2])
    width, height = 2 * np.sqrt(CHI2_95 * np.maximum(variances, 0))
    angle = math.degrees(math.atan2(directions[1, 0], directions[0, 0]))
    style = {"fc": (_ESTIMATE, 0.08), "ec": (_ESTIMATE, 0.4), "lw": 0.6, "zorder": 1}
    # As an artist, not a patch, so that a wide one does not stretch the map.
    axes.add_artist(Ellipse((centre[0], centre[1]), width, height, angle=angle, **style))


def _draw_spread(axes: Axes, errors: Errors) -> None:
    ordered, score = np.sort(errors.error_m), errors.score()
    rows = _spaced(len(ordered), _MOST_POINTS)
    x, share = np.append(0, ordered[rows]), np.append(0, (rows + 1) / len(ordered))
    axes.plot(x, share, color=_ERROR, lw=1.8, drawstyle="steps-post")
    for name, error_m, at in (("median", score.median, 0.5), ("90 %", score.p90, 0.9)):
        axes.plot(error_m, at, "o", color=_ERROR, mec="white")
        axes.annotate(
            f"{name}: {error_m:.2f} m", (error_m, at), (7, -11), textcoords="offset points"
        )
    axes.set(title="How large the errors are", xlabel="horizontal error (m)", ylim=(0, 1.02))
    axes.set(ylabel="share of the time within it", xlim=(0, max(1.8 * score.p90, 0.1)))
    axes.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    axes.grid()


def _draw_honesty(axes: Axes, errors: Errors) -> None:
    claimed = np.linspace(0, 0.999, 200)
    ordered, coverage = np.sort(errors.mahalanobis2), errors.score().coverage
    held = np.searchsorted(ordered, -2 * np.log1p(-claimed), side="right") / len(ordered)
    axes.plot([0, 1], [0, 1], color=FAINT, lw=0.9, ls="--")
    axes.plot(claimed, held, color=_ESTIMATE, lw=1.8)
    axes.plot(0.95, coverage, "o", color=_ESTIMATE, mec="white")
    axes.text(0.04, 0.93, "too cautious", color=FAINT)
    axes.text(0.98, 0.04, "too confident", color=FAINT, ha="right")
    axes.set(title=f"Truth inside the 95 % ellipse: {100 * coverage:.0f} %")
    axes.set(xlabel="what an ellipse claims", ylabel="what it holds", xlim=(0, 1), ylim=(0, 1.02))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    axes.grid()


def _legend() -> list[Line2D | Patch]:
    return [
        Line2D([], [], color=INK, marker="o", ms=4, label="truth"),
        Line2D([], [], color=_ESTIMATE, label="estimate"),
        Line2D([], [], color=_ERROR, lw=0.8, label="error"),
        Patch(fc=(_ESTIMATE, 0.08), ec=(_ESTIMATE, 0.4), label="a last 95 % ellipse"),
        Line2D([], [], color=INK, marker="^", ls="", label="anchor"),
    ]


def _spaced(length: int, most: int) -> Ints:
    """Up to `most` indices, evenly spread from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
