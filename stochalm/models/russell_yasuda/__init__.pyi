from ._basic import RussellYasuda as RussellYasuda
from ._company import RussellYasudaCompany as RussellYasudaCompany
