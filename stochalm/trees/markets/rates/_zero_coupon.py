"""The yields and bond returns that follow from the prices of zero-coupon bonds."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stochalm.trees.markets import check_column_names

LogPrice = Callable[[float], Any]  # of a bond that pays 1 after so many years
Maturities = Mapping[str, float] | None


def check_names(yields: Maturities, bonds: Maturities) -> None:
    check_column_names([f"yield.{name}" for name in yields or ()], ("yields",))
    check_column_names([f"return.{name}" for name in bonds or ()], ("bonds",))


def yield_columns(yields: Maturities, log_price: LogPrice) -> dict[str, Any]:
    """Compounded yearly."""
    return {
        f"yield.{name}": np.expm1(-log_price(maturity) / maturity)
        for name, maturity in (yields or {}).items()
    }


def bond_returns(
    bonds: Maturities, bought: LogPrice, sold: LogPrice, years: float
) -> dict[str, Any]:
    """A bond that would end within the period is taken to end with it."""
    return {
        f"return.{asset}": np.expm1(sold(max(maturity - years, 0)) - bought(max(maturity, years)))
        for asset, maturity in (bonds or {}).items()
    }
