from stochalm.models.dfa import DFACapital as DFACapital
