from ._earmarked import SwissBuckets as SwissBuckets
from ._fund import SwissFund as SwissFund
from ._pension import SwissPension as SwissPension
from ._plan import SwissPlan as SwissPlan
