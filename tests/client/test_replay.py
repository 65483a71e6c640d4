from collections import Counter
from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from positioning.client import replay
from positioning.core.readings import Readings
from tests.support.room import rows, walking

READINGS = walking(6, 6)


@given(st.lists(st.integers(0, len(READINGS)), max_size=5), st.integers(1, 300), st.integers(8, 99))
def test_batches_hold_every_reading_once_and_split_no_epoch_of_a_device(cuts, size, limit):
    chunks = [READINGS[part] for part in np.split(np.arange(len(READINGS)), sorted(cuts))]
    with patch.object(replay, "MAX_BATCH_READINGS", limit):
        batches = list(replay.whole_epochs(chunks, 0.5, size))
    assert rows(Readings.concatenate(batches)) == rows(READINGS)
    assert all(0 < len(batch) <= limit for batch in batches)
    epochs = [key for b in batches for key in sorted({(t // 0.5, d) for t, _, d, _ in rows(b)})]
    assert set(Counter(epochs).values()) == {1}
    for device in READINGS.device_ids:
        own = [epoch for epoch, of in epochs if of == device]
        assert own == sorted(own)
