"""Fits a site to a stored survey in a child process. In a thread, it would hold up the server."""

import asyncio
import logging
import multiprocessing
import os
import signal
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import NamedTuple

from positioning.calibration.survey_parts import as_recording, is_usable
from positioning.core.administration import SurveyCalibration, SurveyPart
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.site import edit
from positioning.site.file import SiteFile

# A radio map of this name is the stored survey's own.
MAP_NAME = "stored-survey.radiomap"
_NICENESS = 10
_Parts = Sequence[tuple[SurveyPart, Readings]]


class Outcome(NamedTuple):
    summary: SurveyCalibration
    yaml: str | None = None
    radio_map: bytes | None = None


async def fit(file: SiteFile, parts: _Parts) -> AsyncGenerator[Outcome, None]:
    """How far it has got, and last its result. Closing this ends the child."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs,), name="calibration", daemon=True)
    process.start()
    theirs.close()
    try:
        await asyncio.to_thread(ours.send, (file, parts))
        while (outcome := await asyncio.to_thread(ours.recv)).summary.state == "running":
            yield outcome
        yield outcome
    except (EOFError, OSError):
        yield _failure(
            "the calibration ended early, perhaps for lack of memory; see the server's log"
        )
    finally:
        process.kill()
        await asyncio.to_thread(process.join)


def _failure(reason: str) -> Outcome:
    return Outcome(SurveyCalibration("failed", report=reason))


def _child(pipe: Connection) -> None:
    # A stop signals every process. Dying of it would count as a failure, and not be taken up again.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError):  # the systemd unit forbids the call
        os.nice(_NICENESS)
    try:
        try:
            file, parts = pipe.recv()
            outcome = _fitted(file, parts, pipe)
        except InputError as error:
            outcome = _failure(str(error))
        pipe.send(outcome)
    except (EOFError, OSError):
        pass  # the server has gone
    except Exception:
        logging.exception("the calibration failed")


def _fitted(file: SiteFile, parts: _Parts, pipe: Connection) -> Outcome:
    from positioning.calibration.calibrate import calibrate
    from positioning.calibration.report import as_text

    heard = [(part, readings) for part, readings in parts if len(readings)]
    usable = [(part, readings) for part, readings in heard if is_usable(part, file.site)]
    warnings = [
        f"parts left out because {why}: {count}"
        for why, count in (
            ("no anchor heard the tag", len(parts) - len(heard)),
            ("their room or floor is no longer in the site", len(heard) - len(usable)),
        )
        if count
    ]
    if not usable:
        raise InputError("; ".join(["the survey has no readings", *warnings]))
    if is_own_map := file.site.radio_map == MAP_NAME:
        file = edit.set_value(file, ["radio_map"], None)
    elif file.site.radio_map:
        warnings.append(f"this replaces {file.site.radio_map}, the radio map of another survey")

    summary = SurveyCalibration("running", before_is_unmapped=is_own_map)
    readings, truth = as_recording(usable, file.site)
    result = calibrate(
        file,
        [readings],
        truth,
        MAP_NAME,
        lambda p: pipe.send(Outcome(replace(summary, progress=p))),
    )
    if (held_out := result.validation) and held_out.before and held_out.best:
        before_m, after_m = held_out.before.mean, held_out.after[held_out.best].mean
        summary = replace(summary, error_before_m=before_m, error_after_m=after_m)
    if held_out and held_out.rooms_right and held_out.has_zones:
        before, after = held_out.rooms_right
        summary = replace(summary, rooms_right_before=before, rooms_right_after=after)
    warnings += result.warnings
    summary = replace(
        summary, state="ready", progress=1, report=as_text(result), warnings=(*warnings,)
    )
    return Outcome(summary, result.file.text, result.file.site.assets[MAP_NAME])
