"""Tables of quotes, as from Yahoo, in which each asset has columns Open, High, Close and so on."""

import logging
import re
from collections.abc import Sequence

from stochalm.base import quoted
from stochalm.trees import Source, folded

logger = logging.getLogger(__name__)

_FIELD = (
    r"(?P<field>(?:adj(?:usted|\.)?[ ._]?)?(?:close|open|high|low|volume)|adjusted|dividends"
    r"|stock[ ._]splits|capital[ ._]gains)\**"
)
_SPELLINGS = (rf"{_FIELD}(?:[ ._](?P<ticker>.+))?", rf"(?P<ticker>.+?)[ ._]{_FIELD}")
_PRICES = ("adjclose", "adjustedclose", "adjusted", "close")  # the best first


def asset_columns(table: Source, names: Sequence[str], prices: bool) -> dict[str, str]:
    """Each asset's column among these. Of quotes, it is the closing price, adjusted if any is."""
    assets = {name: name for name in names}
    chosen = []
    for ticker, fields in _by_ticker(names).items():
        price = _price(fields)
        # Returns named "low", "high" and "close" may be those of three assets.
        if price and len(fields) > (1 if prices else 3):
            assets = {
                (ticker or header) if header == price else asset: header
                for asset, header in assets.items()
                if header == price or header not in fields.values()
            }
            chosen.append(price)
    if chosen:
        cause = f"of each asset's quotes only one column is read, such as {quoted(chosen[0])}"
        logger.warning("%s", table.error(cause))
    return assets


def named_columns(table: Source, name: str) -> dict[str, str]:
    """The column of each asset that a name stands for: a header, a ticker, or a kind of quote."""
    if folded(name) not in map(folded, table.names):
        quotes = _by_ticker(table.names)
        if price := _price(quotes.get(name, {})):
            return {name: price}
        field = _letters(name)
        found = {ticker: fields[field] for ticker, fields in quotes.items() if field in fields}
        if found:
            return found if len(found) > 1 else dict.fromkeys([name], *found.values())
    return {name: table.require(name)}


def _by_ticker(names: Sequence[str]) -> dict[str, dict[str, str]]:
    quotes: dict[str, dict[str, str]] = {}
    for name in names:
        matches = (re.fullmatch(spelling, name, re.IGNORECASE) for spelling in _SPELLINGS)
        if parts := next(filter(None, matches), None):
            quotes.setdefault(parts["ticker"] or "", {})[_letters(parts["field"])] = name
    return quotes


def _price(fields: dict[str, str]) -> str | None:
    return next(filter(None, map(fields.get, _PRICES)), None)


def _letters(field: str) -> str:
    return re.sub("[^a-z]", "", field.lower())
