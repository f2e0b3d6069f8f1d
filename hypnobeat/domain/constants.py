"""Time grids, limits and fixed wording. Free of NumPy, so that `--help` can import it."""

EPOCH_S = 30.0
MINUTE_S = 60.0

MAX_DURATION_S = 14 * 24 * 3600.0
MAX_RATE_HZ = 10_000.0
MIN_RATE_HZ = 100.0

DISCLAIMER = "hypnobeat is a research tool, not a medical device."
