from stochalm.models.with_profits import WithProfits as WithProfits
