from ._chain import Gjensidige as Gjensidige
from ._strategic import GjensidigeSAA as GjensidigeSAA
from ._tactical import GjensidigeTAA as GjensidigeTAA
