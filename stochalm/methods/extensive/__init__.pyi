from ._attempt import objective_factor as objective_factor
from ._method import BACK_ENDS as BACK_ENDS, solve_extensive as solve_extensive
from ._pyomo import find_solver as find_solver, solve_model as solve_model
