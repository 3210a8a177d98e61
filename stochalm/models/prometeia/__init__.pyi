from ._model import Prometeia as Prometeia, PrometeiaUK as PrometeiaUK
