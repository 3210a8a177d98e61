"""The asset-liability models of the literature, as frozen and validated parameters."""

import lazy_loader

__all__ = [
    "DFA",
    "ULLIG",
    "Benefit",
    "Gjensidige",
    "GjensidigeSAA",
    "GjensidigeTAA",
    "Individual",
    "InnoALM",
    "RiskControl",
    "RussellYasuda",
    "RussellYasudaCompany",
    "SwissBuckets",
    "SwissFund",
]  # fmt: skip
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
