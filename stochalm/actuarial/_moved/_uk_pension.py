from stochalm.models.uk_pension import UKPension as UKPension
