"""The reference methods for logged data, as learners. The methods are in `kinds/offline/`."""

import warnings
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from hdmap_gym.base.errors import InputWarning
from hdmap_gym.kinds.offline import learning
from hdmap_gym.kinds.offline.counts import Counts, Steps
from hdmap_gym.kinds.offline.dataset import Dataset
from hdmap_gym.kinds.offline.estimators import off_policy_cost
from hdmap_gym.learners.settings import Settings
from hdmap_gym.learners.task import NotApplicable, Task


class PessimisticSettings(Settings):
    caution: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0
    """An action that was logged once looks dearer by so many standard deviations of all costs."""


def cloning(task: Task) -> None:
    task.record(learning.cloned(_dataset(task)))


def pessimistic(task: Task) -> None:
    task.record(learning.pessimistic(_dataset(task), PessimisticSettings(**task.settings).caution))


def estimating(method: str, task: Task) -> None:
    """Where a log has no probabilities, each action's share of its state's visits stands in."""
    if task.targets is None:
        raise NotApplicable("it needs a log with targets, such as ope-wide")
    data = _dataset(task)
    if data.probabilities is None:
        steps = Steps.of(data)
        data = replace(data, probabilities=Counts(steps).logger[steps.here, steps.actions])
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the score will tell
        task.record_costs([off_policy_cost(data, target, method) for target in task.targets])


def _dataset(task: Task) -> Dataset:
    data: Dataset | None = task.dataset
    if data is None:
        raise NotApplicable("it needs a log, such as offline-wide")
    return data
