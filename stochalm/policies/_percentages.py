"""Fractions as the charts and tables of simulated studies show them."""

from typing import Any

import numpy as np
import pandas as pd

from stochalm.findings import Chart
from stochalm.policies._simulate import Simulation

_FAN = (0.05, 0.25, 0.5, 0.75, 0.95)


def fan_chart(title: str, run: Simulation, fractions: Any) -> Chart:
    """The quantiles, in per cent, of an array over dates and paths."""
    dates = np.isfinite(fractions).all(axis=1)
    quantiles = 100 * run.quantile(fractions[dates], _FAN).T
    years = pd.Index(run.time[dates], name="year")
    return Chart(title, "fan", pd.DataFrame(quantiles, years, [f"{q:.0%}" for q in _FAN]), "%")


def percent_label(fraction: float) -> float:
    """A fraction in per cent, to label a row: 7 and not 7.000000000000001."""
    percent = round(100 * float(fraction), 9)
    return int(percent) if percent.is_integer() else percent
