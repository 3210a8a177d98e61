from stochalm.models.prometeia import Prometeia as Prometeia, PrometeiaUK as PrometeiaUK
