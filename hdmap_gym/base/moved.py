"""Where the classes are now that pickles, saved models and env specs name by an earlier place.

Each module that has gone gets a stand-in, which loads a class from its new place when asked.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = "hdmap_gym."
_UNUSED = "base.moved:Unused"


def _at(place: str, *names: str) -> dict[str, str]:
    return dict.fromkeys(names, place)


_NETWORKS = (
    _at("learners.sb3.features", "AgeExtractor", "MetAgeExtractor")
    | _at("learners.sb3.dqn", "DuelingPolicy", "_DuelingHead")
    | _at("learners.sb3.pooled_dqn", "TiedPolicy", "_TiedLayers")
    | _at("learners.sb3.pooled_ppo", "PatientPolicy")
)

# Each module that has gone, with the place of each name that was in it: a module, and after a
# colon the new name if there is one. A package that has gone is listed too.
MOVED: dict[str, dict[str, str]] = {
    "benchmark": {},
    "benchmark.results": _at("study.results", "Point", "RunResult"),
    "core": {},
    "core.city": _at("kinds.city.problem", "City"),
    "core.city_policy": _at("kinds.city.policy", "CityPolicy"),
    "core.city_policy_record": _at("kinds.city.policy", "Layout"),
    "core.extras": _at("base.errors", "MissingExtraError"),
    "core.loss": _at("kinds.site.loss", "Loss"),
    "core.policy": _at("kinds.site.policy", "Policy"),
    "core.problem": _at("kinds.site.problem", "Problem", "Traffic", "VehicleType"),
    "envs.age_costs": _at("kinds.site.dynamics", "AgeCosts"),
    "envs.arrival_rates": _at("envs.wrappers", "ArrivalRates", "VectorArrivalRates", "_Rates"),
    "envs.city": _at("kinds.city.env", "HDMapRecruitCityEnv", "HDMapRecruitCityVectorEnv"),
    "envs.city_dynamics": _at("kinds.city.env", "CityDynamics"),
    "envs.city_rendering": _at("kinds.city.drawing", "CitySlot"),
    "envs.dynamics": {"Dynamics": "kinds.site.dynamics:SiteDynamics"},
    "envs.features": _at("envs.wrappers", "AgeFeatures", "_Encoder")
    | {"_CityEncoder": "envs.wrappers:_Encoder"},
    "envs.lots": _at("kinds.city.env", "Lots"),
    "envs.regret": _at("wrappers", "RecordRegret") | _at(_UNUSED, "RegretTable", "_CityRegret"),
    "envs.rendering": _at("kinds.site.drawing", "Slot"),
    "envs.rules": _at(_UNUSED, "Rules"),
    "envs.single": _at("kinds.site.env", "HDMapRecruitEnv", "HDMapRecruitTrafficEnv"),
    "envs.spec": _at("envs.common", "JsonSpec"),
    "envs.traffic_chain": _at("kinds.site.dynamics", "TrafficChain"),
    "envs.vector": _at("kinds.site.env", "HDMapRecruitVectorEnv", "HDMapRecruitTrafficVectorEnv"),
    "experiments": {},
    "experiments.sweeps": _at("planner.sweeps", "Sweep", "SweepPoint"),
    "learners.counting": _at(_UNUSED, "Counter"),
    "learners.neural": {},
    "learners.neural.soap": _at("learners.soap", "Soap"),
    "learners.sb3.networks": _NETWORKS,
    "learners.sb3.patient_policy": _NETWORKS,
    "learners.sb3_networks": _NETWORKS,
    "planning": {},
    "planning.age_target": _at("planner.age_target", "CheapestRule"),
    "planning.network": {},
    "planning.network.plan": _at("planner.network.plan", "Plan"),
    "planning.network.terms": _at("planner.network.terms", "Promise", "Terms"),
    "planning.sweeps": _at("planner.sweeps", "Sweep", "SweepPoint"),
    "scoring.city": {},
    "scoring.city.score": _at("kinds.city.score", "CityScore"),
    "scoring.hidden": {},
    "scoring.hidden.bayes_filter": _at("kinds.hidden.comparison", "BayesFilter"),
    "scoring.kinds": {},
    "scoring.kinds.city": _at(_UNUSED, "CityKind"),
    "scoring.kinds.env_settings": _at("scoring.kind", "EnvSettings"),
    "scoring.kinds.hidden": _at(_UNUSED, "HiddenKind")
    | _at("kinds.hidden.kind", "_SimulatedScore"),
    "scoring.kinds.kind": _at("scoring.kind", "Reference"),
    "scoring.kinds.site": _at(_UNUSED, "SiteKind"),
    "scoring.refusals": _at("scoring.score", "NotExactError"),
    "solvers": {},
    "solvers.age_target": _at("planner.age_target", "CheapestRule"),
    "solvers.batch": _at("kinds.site.solvers.batch", "BatchSolution"),
    "solvers.city": {},
    "solvers.city.solve": _at("kinds.city.solvers.solve", "CitySolution"),
    "solvers.hull": _at("kinds.site.solvers.hull", "Hull"),
    "solvers.rvi": _at("kinds.site.solvers.rvi", "NotConvergedError"),
    "solvers.scoring": _at("scoring.score", "Score"),
    "solvers.solution": _at("kinds.site.solvers.solution", "Solution"),
    "solvers.solve": _at("kinds.site.solvers.solution", "Solution"),
    "traffic": {},
    "traffic.network": _at("planner.network.network", "Network"),
}


class Unused:
    """Holds the stored attributes of a part that its owner no longer has."""

    step = reset = None  # an env that a run counted had these of its counter in place of its own

    def __init__(self, *stored: Any) -> None:
        pass


def add_stand_ins() -> None:
    for module, places in MOVED.items():
        stand_in = sys.modules[_PACKAGE + module] = ModuleType(_PACKAGE + module)
        vars(stand_in).update(__getattr__=partial(_moved, places), __path__=[])


def _moved(places: dict[str, str], name: str) -> Any:
    if name not in places:
        raise AttributeError(name)
    home, _, new_name = places[name].partition(":")
    return getattr(import_module(_PACKAGE + home), new_name or name)
