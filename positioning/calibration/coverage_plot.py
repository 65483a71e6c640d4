"""Each floor's expected error as it is, and with the suggested anchors."""

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from positioning.calibration.coverage import Field, FloorCoverage, Suggestion
from positioning.core.arrays import Floats
from positioning.recordings.plotting import COLOURS, INK, draw_site, new_figure, plain
from positioning.site.model import Site

_PANEL_IN = 5.4
_MOST_HEIGHT_IN = 60.0
_HALO = [patheffects.withStroke(linewidth=2.2, foreground="white", alpha=0.85)]


def coverage_figure(site: Site, floors: list[FloorCoverage], noise_db: float) -> Figure:
    columns = 2 if floors[0].suggestions else 1
    shape = np.ptp(floors[0].error_m.y) / np.ptp(floors[0].error_m.x)
    row_in = _PANEL_IN * float(np.clip(shape, 0.25, 1.4)) + 0.6
    figure = new_figure(_PANEL_IN * columns + 1.4, min(row_in * len(floors) + 0.5, _MOST_HEIGHT_IN))
    panels = figure.subplots(len(floors), columns, squeeze=False)
    low = min(floor.improved_m.percentile(1) for floor in floors)
    high = max(floor.error_m.percentile(98) for floor in floors)
    levels = np.asarray(
        MaxNLocator(18, steps=[1, 2, 2.5, 5]).tick_values(low, max(high, 1.2 * low))
    )

    for index, (floor, row) in enumerate(zip(floors, panels[::-1], strict=True)):
        named = site.floors_upward[index] if site.floors else None
        prefix = f"{plain(named.name or named.id)}: " if named else ""
        title = f"{prefix}{floor.anchors} anchor{'s' * (floor.anchors != 1)}"
        bands = _draw(row[0], site, index, floor.error_m, levels, title)
        if floor.suggestions:
            _draw(
                row[1], site, index, floor.improved_m, levels, f"With {len(floor.suggestions)} more"
            )
            _mark(row[1], floor.suggestions)
            row[1].set_ylabel("")
    bar = figure.colorbar(bands, ax=panels, shrink=min(0.8, 1.4 / len(floors)), aspect=28, pad=0.02)
    bar.set_label("RMS error (m)")
    bar.ax.spines[:].set_visible(False)
    figure.suptitle(
        f"Error to expect for a still tag (Cramér-Rao bound, {noise_db:g} dB of shadowing)",
        x=0.01,
        ha="left",
        size=12,
        weight="bold",
    )
    return figure


def _draw(
    axes: Axes, site: Site, floor: int, field: Field, levels: Floats, title: str
) -> QuadContourSet:
    # Cell centres stop half a cell short of the walls.
    x, y = (np.r_[1.5 * v[0] - v[1] / 2, v, 1.5 * v[-1] - v[-2] / 2] for v in (field.x, field.y))
    values = np.pad(field.values, 1, mode="edge")
    colours = colormaps["YlGnBu"](np.linspace(0.02, 0.78, len(levels) + 1))
    has_plan = bool(site.floors and site.floors_upward[floor].plan)
    bands = axes.contourf(
        x, y, values, levels, colors=colours, extend="both", alpha=0.7 if has_plan else 1, zorder=0
    )
    if len(crossed := levels[(levels > np.nanmin(values)) & (levels < np.nanmax(values))]):
        axes.contour(x, y, values, crossed, colors="white", linewidths=0.5, alpha=0.7, zorder=0.5)
    draw_site(axes, site, floor)
    for text in axes.texts:
        text.set(color=INK, path_effects=_HALO)
    axes.use_sticky_edges = False
    axes.margins(0.03, 0.05)
    axes.spines[:].set_visible(False)
    axes.set_title(f"{title} · mean {field.mean:.1f} m, 90 % under {field.percentile(90):.1f} m")
    return bands


def _mark(axes: Axes, suggestions: list[Suggestion]) -> None:
    for number, suggestion in enumerate(suggestions, 1):
        x, y, _ = suggestion.position
        axes.scatter(x, y, s=230, c=COLOURS[1], ec="white", lw=1.5, zorder=6)
        label = str(number) if len(suggestions) > 1 else "+"
        axes.text(
            x, y, label, color="white", weight="bold", ha="center", va="center_baseline", zorder=7
        )
