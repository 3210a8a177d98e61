from stochalm.models.pension_surplus import PensionSurplus as PensionSurplus
