# The public names. `__init__.py` reads this file, and loads each on first use.

from . import sb3 as sb3
from . import wrappers as wrappers
from .base.errors import InputError as InputError
from .benchmark.recorder import Recorder as Recorder
from .core.city import City as City
from .core.city import load_city as load_city
from .core.city_actions import flat_actions as flat_actions
from .core.city_actions import joint_ages as joint_ages
from .core.city_policy import CityPolicy as CityPolicy
from .core.city_scenarios import cities as cities
from .core.city_scenarios import random_city as random_city
from .core.policy import Policy as Policy
from .core.problem import Problem as Problem
from .core.problem import Traffic as Traffic
from .core.problem import VehicleType as VehicleType
from .core.problem import load_problem as load_problem
from .core.scenarios import random_problem as random_problem
from .core.scenarios import scenario as scenario
from .core.scenarios import scenarios as scenarios
from .learners.psrl import PosteriorSampler as PosteriorSampler
from .learners.task import Task as Task
from .planning.age_target import CheapestRule as CheapestRule
from .planning.age_target import cheapest_rule as cheapest_rule
from .planning.sweeps import Sweep as Sweep
from .planning.sweeps import planning_loss as planning_loss
from .planning.sweeps import sweep as sweep
from .scoring.city.score import CityScore as CityScore
from .scoring.comparison import baseline as baseline
from .scoring.exact import evaluate as evaluate
from .scoring.ground_truth import advantages as advantages
from .scoring.ground_truth import gap_by_age as gap_by_age
from .scoring.ground_truth import relative_values as relative_values
from .scoring.ground_truth import stationary_distribution as stationary_distribution
from .scoring.ground_truth import to_arrays as to_arrays
from .scoring.score import Score as Score
from .solvers.batch import BatchSolution as BatchSolution
from .solvers.batch import solve_many as solve_many
from .solvers.city.solve import CitySolution as CitySolution
from .solvers.city.solve import whittle_indices as whittle_indices
from .solvers.rvi import NotConvergedError as NotConvergedError
from .solvers.solve import Solution as Solution
from .solvers.solve import solve as solve

__version__: str
