"""docs/site.md is the reference of the site file, so it must keep up with the model."""

import re

import yaml

from positioning.site.checks import site_warnings
from positioning.site.file import parse_site
from positioning.site.model import Site
from tests.support.environment import ROOT

PAGE = (ROOT / "docs/site.md").read_text()


def test_the_page_names_every_key():
    schema = Site.model_json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}
    assert keys - set(re.findall(r"[`.](\w+)(?=[`.])", PAGE)) == set()


def test_the_defaults_on_the_page_are_the_models():
    site = Site(anchors=[]).model_dump(mode="json")
    rows = re.findall(r"^\| `(\w+(?:\.\w+)+)` \| `?([^|`]+)`? \|", PAGE, re.MULTILINE)
    assert len(rows) > 15
    for path, stated in rows:
        value = site if path.split(".")[0] in site else site["tracking"]
        for key in path.split("."):
            value = value[key]
        assert value is None or value == yaml.safe_load(stated), path


def test_the_example_is_a_site_with_no_warnings():
    example = re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]
    assert site_warnings(parse_site(example).site) == []
