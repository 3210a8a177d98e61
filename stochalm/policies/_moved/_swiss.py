from stochalm.models.swiss import SwissPension as SwissPension
