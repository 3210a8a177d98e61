from stochalm.models.bank import Bank as Bank
