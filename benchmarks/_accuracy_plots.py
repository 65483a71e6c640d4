"""The figures of docs/accuracy.md."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks._recordings import Recording
from positioning.recordings.evaluate import Errors, rows_by_device
from positioning.recordings.plotting import COLOURS, FAINT, INK, draw_site, new_figure, save_figure

_CURVES = {
    "Weighted centroid": (FAINT, "-"),
    "Nearest fingerprints, surveyed": (FAINT, "--"),
    "`ekf`": (COLOURS[1], "-"),
    "`grid`": (COLOURS[0], "-"),
    "`grid`, surveyed": (COLOURS[2], "-"),
    "`grid --smooth`, surveyed": (COLOURS[2], "--"),
}
_MAPS = ("Weighted centroid", "`ekf`", "`grid`, surveyed", "`grid --smooth`, surveyed")


def draw(
    folder: Path, recordings: list[Recording], results: dict[str, list[Errors | None]]
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure = new_figure(10, 5.2)
    *panels, spare = figure.subplots(2, 3, sharey=True).ravel()
    for column, (axes, recording) in enumerate(zip(panels, recordings, strict=True)):
        for name, (colour, dashes) in _CURVES.items():
            if errors := results[name][column]:
                share = np.linspace(0, 100, len(errors.error_m))
                axes.plot(
                    np.sort(errors.error_m), share, dashes, c=colour, label=name.replace("`", "")
                )
        axes.set(title=recording.name, xlim=(0, 8), ylim=(0, 100), xlabel="error, m")
        axes.grid()
    for axes in panels[::3]:
        axes.set_ylabel("% of positions within it")
    spare.axis("off")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center")
    save_figure(figure, folder / "accuracy-errors.png")

    figure = new_figure(10, 4.8)
    for axes, name in zip(figure.subplots(2, len(_MAPS)).T, _MAPS, strict=True):
        for panel, recording, errors in zip(axes, recordings, results[name], strict=False):
            draw_site(panel, recording.site, labels=False)
            _draw_map(panel, errors, _CURVES[name][0])
            panel.set(xlabel="", ylabel="")
        axes[0].set_title(name.replace("`", ""))
    save_figure(figure, folder / "accuracy-office.png")


def _draw_map(axes: Axes, errors: Errors, colour: str) -> None:
    """The walk that ranges most widely, or else each still spot and its last fix."""
    true_xy, xy = errors.truth.xyz[:, :2], errors.positions.xyz[:, :2]
    tracks = list(rows_by_device(errors.truth.device, errors.truth.time).values())
    widest = max(tracks, key=lambda rows: np.ptp(true_xy[rows], axis=0).prod())
    if np.ptp(true_xy[widest], axis=0).any():
        axes.plot(*true_xy[widest].T, c=INK, lw=1)
        axes.plot(*xy[widest].T, c=colour, lw=1.2)
        return
    last = [rows[-1] for rows in tracks]
    axes.plot(*np.stack([true_xy[last], xy[last]]).transpose(2, 0, 1), c=colour, lw=1.2)
    axes.plot(*true_xy[last].T, "o", c=INK, ms=2.5)
