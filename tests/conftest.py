"""Settings for the processes that run the tests."""

import atexit
import gc

# The first test of a command would set both anyway. From the start, they also shorten the imports.
gc.set_threshold(200_000)
atexit.register(gc.freeze)
