"""The names by which study files know the built-in models."""

import pkgutil
from typing import Any

# A class with ``program(tree)`` is for "stochalm solve", and one with ``run()`` for "stochalm run".
BUILT_IN = {
    "bank": "actuarial:Bank",
    "dfa": "models:DFA",
    "dfa-capital": "policies:DFACapital",
    "dutch-pension": "policies:DutchPension",
    "gjensidige": "models:Gjensidige",
    "gjensidige-saa": "models:GjensidigeSAA",
    "gjensidige-taa": "models:GjensidigeTAA",
    "individual": "models:Individual",
    "innoalm": "models:InnoALM",
    "pension-surplus": "policies:PensionSurplus",
    "prometeia": "policies:Prometeia",
    "prometeia-uk": "policies:PrometeiaUK",
    "risk-control": "models:RiskControl",
    "russell-yasuda": "models:RussellYasuda",
    "russell-yasuda-company": "models:RussellYasudaCompany",
    "solvenswiss": "actuarial:Solvenswiss",
    "solvenswiss-simulation": "policies:SolvenswissSimulation",
    "swiss-buckets": "models:SwissBuckets",
    "swiss-fund": "models:SwissFund",
    "swiss-pension": "policies:SwissPension",
    "uk-pension": "actuarial:UKPension",
    "ullig": "models:ULLIG",
    "ullig-continuous": "actuarial:ContinuousULLIG",
    "ullig-continuous-simulation": "policies:ContinuousULLIGSimulation",
    "with-profits": "policies:WithProfits",
}


def built_in(name: str) -> Any:
    """The class of that name, or None. No other model is imported."""
    home = BUILT_IN.get(name.strip().lower())
    return home and pkgutil.resolve_name(f"stochalm.{home}")
