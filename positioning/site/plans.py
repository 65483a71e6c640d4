"""Checks the image of a floor plan before it is stored or shown to a browser."""

import io
from collections.abc import Callable
from typing import NamedTuple

from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from positioning.core.errors import InputError

MAX_PLAN_BYTES = 10 * 2**20
# A browser needs four bytes for each pixel.
MAX_PLAN_PIXELS = 40_000_000
MAX_PLAN_SIDE = 16_383

# SVG is left out because it can hold scripts. Each reader takes in only the header at first.
_READERS: dict[str, Callable[[io.BytesIO], Image.Image]] = {
    "image/png": PngImagePlugin.PngImageFile,
    "image/jpeg": JpegImagePlugin.JpegImageFile,
    "image/webp": WebPImagePlugin.WebPImageFile,
}
_QUARTER_TURNS = (5, 6, 7, 8)  # values of the Exif orientation


class PlanImage(NamedTuple):
    media_type: str
    width: int  # in pixels, as a browser shows it
    height: int


def check_plan(name: str, content: bytes) -> PlanImage:
    """What the image is, judged by its content. Sizes are refused before a pixel is decoded."""
    if len(content) > MAX_PLAN_BYTES:
        raise InputError(
            f"the plan {name!r} is {len(content) / 2**20:.1f} MiB; "
            f"the limit is {MAX_PLAN_BYTES // 2**20} MiB. Scale it down or save it as JPEG"
        )
    if (media_type := _media_type(content)) is None:
        raise InputError(f"the plan {name!r} is not a PNG, JPEG or WebP image; save it as one")
    try:
        with _READERS[media_type](io.BytesIO(content)) as image:
            width, height = image.size
            _check_size(name, width, height)
            turned = _is_turned(image)
            _check_whole(image)
    except InputError:
        raise
    except Exception as error:  # Pillow has no one type for a broken file
        raise InputError(f"the plan {name!r} is damaged or cut short; save it again") from error
    return PlanImage(media_type, *((height, width) if turned else (width, height)))


def _media_type(content: bytes) -> str | None:
    if content.startswith(b"\x89PNG\r\n\x1a\n"):
        return "image/png"
    if content.startswith(b"\xff\xd8\xff"):
        return "image/jpeg"
    return "image/webp" if (content[:4], content[8:12]) == (b"RIFF", b"WEBP") else None


def _check_size(name: str, width: int, height: int) -> None:
    if width * height > MAX_PLAN_PIXELS or max(width, height) > MAX_PLAN_SIDE:
        raise InputError(
            f"the plan {name!r} is {width:,} × {height:,} pixels; the limits are "
            f"{MAX_PLAN_PIXELS // 10**6} million pixels and {MAX_PLAN_SIDE:,} a side. Scale it down"
        )


def _is_turned(image: Image.Image) -> bool:
    """Phones store a photograph sideways, with a note that browsers obey."""
    if image.format != "JPEG":
        return False
    return image.getexif().get(ExifTags.Base.Orientation) in _QUARTER_TURNS


def _check_whole(image: Image.Image) -> None:
    """Finds a file that was cut short, in little memory. WebP's reader has done so already."""
    if image.format == "JPEG":
        image.draft("L", (1, 1))  # decodes at an eighth of the size
        image.load()
    else:
        image.verify()  # a PNG's checksums
