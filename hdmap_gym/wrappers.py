"""Gymnasium wrappers for the environment."""

from hdmap_gym.envs.arrival_rates import ArrivalRates, VectorArrivalRates
from hdmap_gym.envs.features import AgeFeatures
from hdmap_gym.envs.regret import RecordRegret

__all__ = ["AgeFeatures", "ArrivalRates", "RecordRegret", "VectorArrivalRates"]
