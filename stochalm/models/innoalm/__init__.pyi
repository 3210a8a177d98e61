from ._model import InnoALM as InnoALM
