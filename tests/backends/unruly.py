"""A solver that misbehaves on request. Its process imports this file, which is kept light."""

import os
import signal
import time

import numpy as np

from stochalm.backends import Answer, Backend


class Unruly(Backend):
    def solve_loaded(self, changes, limits, start):
        if self.name == "crashing":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.name == "deaf":
            limits.report(7, 2.0, 1.0, np.array([float(os.getpid())]))
            time.sleep(1000)
        return Answer(str(os.getpid()))
