from stochalm.models.dutch_pension import DutchPension as DutchPension
