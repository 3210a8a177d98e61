from ._options import ProgressiveHedging as ProgressiveHedging
