from stochalm.models.swiss import SwissPlan as SwissPlan
