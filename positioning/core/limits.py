"""Limits on input, each far above real use. docs/operations.md lists them."""

MAX_ID_LENGTH = 128
MAX_BATCH_READINGS = 65_536
MAX_BATCH_BYTES = 16 * 2**20
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_STREAMS = 4_096
DEFAULT_PAGE_SIZE = 1_000
MAX_PAGE_SIZE = 10_000
MAX_COORDINATE_M = 1e7

# How far a reading may be dated ahead of the server's clock.
MAX_FUTURE_S = 60.0

# What an HCI report can hold (Core specification, LE Advertising Report).
MIN_RSSI_DBM = -127.0
MAX_RSSI_DBM = 20.0
# Golden-range values are signed bytes, of which 127 means "unavailable".
MIN_GOLDEN_DB = -128.0
MAX_GOLDEN_DB = 126.0

# Stated powers outside these ranges are firmware mistakes, and are ignored.
TX_POWER_RANGE_DBM = (-60.0, 20.0)
POWER_1M_RANGE_DBM = (-110.0, -15.0)
