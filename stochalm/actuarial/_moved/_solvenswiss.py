from stochalm.models.solvenswiss import Solvenswiss as Solvenswiss
