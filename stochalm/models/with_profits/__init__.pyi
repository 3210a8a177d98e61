from ._model import WithProfits as WithProfits
