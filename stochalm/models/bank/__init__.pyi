from ._model import Bank as Bank
