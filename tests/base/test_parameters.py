"""What help and inspect.signature show of parameter classes."""

import inspect
import pydoc
from typing import Annotated, Literal

import pydantic
import pytest

from stochalm.base import Parameters, Share, _parameters
from tests.interface.python_names import _public

CLASSES = {
    one.__name__: one
    for one in _public().values()
    if inspect.isclass(one) and issubclass(one, Parameters)
}


class _Fee(Parameters):
    fixed: float
    rate: Share


class Account(Parameters):
    """An account.

    Args:
        low, high: the least and the most that it
            holds.
        owner: who has it.

    It earns nothing.
    """

    owner: str
    low: Share = 0.25
    high: Share | None = None


class Deposit(Account):
    """An account with a term."""

    term: Literal["short", "long"] = "short"
    """How long the money
    stays."""
    fees: tuple[_Fee, ...] = ()
    rates: Annotated[dict[str, Share], pydantic.Field(default_factory=dict, description="By year.")]


def test_help_gathers_types_defaults_and_descriptions():
    assert Deposit.__doc__.splitlines() == [
        "An account with a term.",
        "",
        "Args:",
        "    owner: str",
        "        who has it.",
        "    low: float = 0.25",
        "        low, high: the least and the most that it holds.",
        "    high: float | None = None",
        "        low, high: the least and the most that it holds.",
        "    term: 'short' | 'long' = 'short'",
        "        How long the money stays.",
        "    fees: tuple[dict(fixed, rate), ...] = ()",
        "    rates: dict[str, float] = {}",
        "        By year.",
    ]
    assert Account.__doc__.startswith("An account.\n\nIt earns nothing.\n\nArgs:\n    owner")


def test_nothing_is_worked_out_until_help_asks(monkeypatch):
    monkeypatch.setattr(_parameters, "_type_name", lambda _: pytest.fail("too early"))

    class Loan(Deposit):
        years: int = 3

    assert Loan(owner="a").years == 3
    monkeypatch.undo()
    assert str(inspect.signature(Loan)).endswith("years: 'int' = 3)")


def test_a_class_without_source_still_shows_its_fields():
    made = pydantic.create_model("Made", __base__=Parameters, size=(int, 2))
    assert made.__doc__ == "Args:\n    size: int = 2"


@pytest.mark.parametrize("cls", CLASSES.values(), ids=CLASSES)
def test_every_public_class_shows_and_describes_its_fields(cls):
    arguments, shown = inspect.signature(cls).parameters, pydoc.getdoc(cls) + "\n"
    assert list(arguments) == list(cls.model_fields)
    for name, field in cls.model_fields.items():
        assert (arguments[name].default is inspect.Parameter.empty) == field.is_required()
        line, following, *_ = shown.partition(f"\n    {name}: ")[2].split("\n")
        assert (" = " not in line) == field.is_required()
        assert "Annotated" not in line and not line.startswith("...")
        assert following.startswith(" " * 8), f"describe {name}"
