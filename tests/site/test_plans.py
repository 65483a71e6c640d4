import io
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from positioning.core.errors import InputError
from positioning.site.plans import MAX_PLAN_BYTES, check_plan

KINDS = ["PNG", "JPEG", "WEBP"]


def image(kind, **options):
    pixels = np.random.default_rng(0).integers(0, 255, (40, 60, 3), np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def png_that_claims(width, height):
    """Its pixels do not match its header, so only a check of the header can name the size."""
    content = image("PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


@pytest.mark.parametrize("kind", KINDS)
def test_type_and_size_come_from_the_content_and_not_the_name(kind):
    assert check_plan("plan.gif", image(kind)) == (f"image/{kind.lower()}", 60, 40)


def test_a_photograph_stored_sideways_has_the_size_that_a_browser_shows():
    exif = Image.Exif()
    exif[0x0112] = 6
    assert check_plan("plan.jpg", image("JPEG", exif=exif)) == ("image/jpeg", 40, 60)


@pytest.mark.parametrize(
    "content", [b"", b"<svg xmlns='http://www.w3.org/2000/svg'/>", image("GIF")]
)
def test_other_formats_are_refused(content):
    with pytest.raises(InputError, match=r"'plan\.png' is not a PNG, JPEG or WebP"):
        check_plan("plan.png", content)


@pytest.mark.parametrize("size", [(7_000, 7_000), (100_000, 100_000), (20_000, 1)])
def test_too_many_pixels_are_refused_from_the_header(size):
    with pytest.raises(InputError, match=f"{size[0]:,} × {size[1]:,} pixels"):
        check_plan("plan.png", png_that_claims(*size))


def test_too_many_bytes_are_refused():
    with pytest.raises(InputError, match="the limit is 10 MiB"):
        check_plan("plan.png", image("PNG") + bytes(MAX_PLAN_BYTES))


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_that_was_cut_short_is_refused(kind):
    content = image(kind)
    with pytest.raises(InputError, match="cut short"):
        check_plan("plan", content[: len(content) * 2 // 3])


@given(st.sampled_from(KINDS), st.integers(0, 400), st.binary(min_size=1, max_size=8))
def test_damage_anywhere_gives_a_size_or_a_clear_error(kind, at, junk):
    content = image(kind)
    try:
        outcome = check_plan("plan", content[:at] + junk + content[at + len(junk) :]).media_type
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith(("image/", "the plan 'plan' is"))
