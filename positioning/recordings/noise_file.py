"""The JSON that `noise --json` prints, and that `simulate` and `range` take as `--noise`."""

from pathlib import Path

from positioning.core.errors import InputError
from positioning.signal.noise_model import NoiseModel


def read_noise_model(path: Path) -> NoiseModel:
    try:
        return NoiseModel.from_json(path.read_bytes())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
