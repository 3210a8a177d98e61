from ._model import Individual as Individual
