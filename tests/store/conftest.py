from contextlib import closing

import pytest

from positioning.store.opening import open_database


@pytest.fixture
def database(db_url):
    with closing(open_database(db_url)) as opened:
        yield opened
