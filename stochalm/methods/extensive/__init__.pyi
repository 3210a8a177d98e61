from ._method import Extensive as Extensive
