"""`shared-q`: Q-learning for a city of any size, with one network for all of its sites.

Let each slot in which a site recruits cost a charge. Each site is then a problem of its own, with

    Q(age, action) = reward + W(next age) - W(1),
    W(age) = the greatest of Q(age, nobody) and Q(age, other action) - charge.

One network learns Q for all the sites, from each site's own rewards and ages. The charge rises
while more sites than the cap find recruiting worth it, and falls while fewer do. The policy serves
the sites whose best action gains most over idling.
"""

import io
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Number, Probability
from hdmap_gym.base.documents import Format
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike, write_file
from hdmap_gym.envs.wrappers import thermometer
from hdmap_gym.kinds.city.policy import CityPolicy, Layout, checked_tables
from hdmap_gym.kinds.city.problem import highest
from hdmap_gym.kinds.site.loss import loss_of
from hdmap_gym.learners.copies import long_lived_copies, max_age_of, random_sets
from hdmap_gym.learners.settings import Count, Settings
from hdmap_gym.learners.soap import Soap, one_thread
from hdmap_gym.learners.task import LARGEST_WEIGHT, NotApplicable, Task, check_weights
from hdmap_gym.learners.waits import oldest_met

NETWORK_FORMAT = Format()

_SITE_FEATURES = 16
_LEAST_SLOTS = 200
_CHARGE_STEP = 0.02
_AGE_VISITS = 200  # steps at or past an age, before the network tells it from younger ones
_LARGEST = 1e12  # of a loss in the network, which works in float32


class SharedQSettings(Settings):
    n_envs: Count = 1000
    """Copies of the city that step together. A small budget gets fewer."""
    updates: Count = 2
    """Updates after each of their slots."""
    learning_rate: Annotated[Number, Field(gt=0)] = 0.02
    """The optimiser's step size at the start. It falls to 0, linearly."""
    width: Count = 32
    """Units in the hidden layer."""
    age_bins: Count = 24
    """Thermometer features of the age."""
    epsilon: Probability = 0.2
    """The share of served sites that take a random action."""


class SiteNetwork(nn.Module):
    """Q for every site, age and action. A site enters as a learned vector of features.

    Q(age, nobody) is the slot's loss and a learned part, negated. Any other action wins a share of
    that back, at a price. Past a site's `oldest` age the learned part, which would be arbitrary
    there, stays as it is. So the site's gain goes on growing with its loss.
    """

    features: Tensor
    losses: Tensor
    oldest: Tensor

    def __init__(self, layout: Layout, losses: Floats, width: int, age_bins: int) -> None:
        """`losses` has each site's beta * loss by age, in the unit of the values."""
        super().__init__()
        self.layout = layout
        sites, max_age, actions = layout.sites, layout.max_age, 1 << layout.types
        self.register_buffer("losses", torch.from_numpy(losses.clip(max=_LARGEST)).float())
        self.register_buffer("features", torch.from_numpy(thermometer(max_age, age_bins)))
        self.register_buffer("oldest", torch.ones(sites, dtype=torch.int64))
        self.sites = nn.Parameter(0.1 * torch.randn(sites, _SITE_FEATURES))
        self.by_site = nn.Linear(_SITE_FEATURES, width)
        self.by_age = nn.Linear(age_bins, width)
        self.stake = nn.Sequential(nn.LeakyReLU(), nn.Linear(width, 1))
        self.terms = nn.Linear(_SITE_FEATURES, 2 * (actions - 1))

    def forward(self, ages: int) -> Tensor:
        """Shape (sites, ages, actions), for the ages from 1 to `ages`."""
        hidden = self.by_site(self.sites)[:, None] + self.by_age(self.features[:ages])
        held = torch.arange(ages).minimum(self.oldest[:, None] - 1)
        stakes = self.losses[:, :ages, None] + self.stake(hidden).gather(1, held[..., None])
        shares, prices = self.terms(self.sites)[:, None].chunk(2, dim=-1)
        return torch.cat([-stakes, (shares.sigmoid() - 1) * stakes - prices], dim=-1)

    def gains(self, ages: int) -> tuple[Floats, Ints]:
        """By site and age, the best action but nobody, after its gain over nobody."""
        with torch.no_grad():
            values = self(ages).double().numpy()
        return values[..., 1:].max(axis=2) - values[..., 0], 1 + values[..., 1:].argmax(axis=2)

    def policy(self) -> CityPolicy:
        gains, best = self.gains(self.layout.max_age)
        tables = checked_tables(self.layout, "index", {"priorities": gains, "actions": best})
        return CityPolicy(self.layout, "index", tables)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        fields = {"layout": self.layout.model_dump(), "weights": dict(self.state_dict())}
        torch.save(NETWORK_FORMAT.stamped(fields), saved := io.BytesIO())
        write_file(path, saved.getvalue(), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "SiteNetwork":
        """Only tensors and numbers are read, so no code is run."""
        stored = io.BytesIO(Path(path).read_bytes())
        try:
            fields = NETWORK_FORMAT.migrated(torch.load(stored, weights_only=True))
            weights, layout = fields["weights"], Layout.model_validate(fields["layout"])
            network = cls(layout, weights["losses"].numpy(), *weights["by_age.weight"].shape)
            network.load_state_dict(weights)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception as error:  # torch fails in many ways on another kind of file
            raise InputError(f"{path}: is not a network that shared-q saved") from error
        return network


class _Steps:
    """The steps so far, pooled by site, age and action, up to the oldest age that was met."""

    def __init__(self, sites: int, actions: int) -> None:
        self.visits, self.rewards, self.updates = self._sums = np.zeros((3, sites, 1, actions))

    def add(self, ages: Ints, actions: Ints, info: dict[str, Any]) -> None:
        if (more := ages.max() - self.visits.shape[1]) > 0:
            self._sums = np.pad(self._sums, [(0, 0), (0, 0), (0, more), (0, 0)])
            self.visits, self.rewards, self.updates = self._sums
        sites, oldest, count = self.visits.shape
        cells = ((np.arange(sites) * oldest + ages - 1) * count + actions).ravel()
        for table, amounts in zip(
            self._sums, (1.0, info["site_reward"], info["updated"]), strict=True
        ):
            np.add.at(table.ravel(), cells, np.ravel(amounts).astype(float))


class _Learner:
    """Acts by its tables `_gains` and `_best`, which it takes from the network after each round."""

    _gains: Floats
    _best: Ints

    def __init__(self, task: Task, max_age: int, settings: SharedQSettings) -> None:
        self._task, self._settings, self._rng = task, settings, np.random.default_rng(task.seed)
        self.layout = Layout(
            sites=task.sites, types=task.types, cap=min(task.cap, task.sites), max_age=max_age
        )
        self.steps = _Steps(task.sites, 1 << task.types)
        losses = {loss: loss_of(loss)(np.arange(1, max_age + 1)) for loss in set(task.loss)}
        self._losses = np.array(task.beta)[:, None] * [losses[loss] for loss in task.loss]
        self.network: SiteNetwork | None = None
        self._charge = 0.0

    def explore(self, ages: Ints) -> Ints:
        """Until there is a network, random sites take random actions."""
        count = 1 << self.layout.types
        if self.network is None:
            return random_sets(self._task, len(ages), self._rng)
        at = np.arange(self.layout.sites), np.minimum(ages, self._gains.shape[1]) - 1
        gains, explores = self._gains[at], self._rng.random(ages.shape) < self._settings.epsilon
        self._wanting = (gains > self._charge).sum(axis=1).mean()
        # An exploring site may also recruit where it sees no gain, if a place is free.
        served = highest(np.where(explores, gains.clip(min=1e-9), gains), self.layout.cap)
        actions = np.where(explores, self._rng.integers(count, size=ages.shape), self._best[at])
        return np.where(served, actions, 0)

    def learn(self, share_left: float) -> None:
        """One round of updates, with that share of the budget still to come."""
        steps = self.steps
        if self.network is None:
            self._begin()
        assert self.network is not None
        excess = min(self._wanting / self.layout.cap - 1, 1.0)
        self._charge = max(
            0.0, self._charge + _CHARGE_STEP * share_left * (1 + self._charge) * excess
        )
        self._optimiser.param_groups[0]["lr"] = self._settings.learning_rate * share_left
        met = oldest_met(steps.visits.sum(axis=2), _AGE_VISITS)
        self.network.oldest.clamp_(min=torch.from_numpy(met))
        oldest, visits = steps.visits.shape[1], steps.visits.clip(min=1)
        rewards, updated = steps.rewards / visits / self._unit, steps.updates / visits
        # Errors grow with the loss, so they count relative to it.
        sizes = 1 + self._charge + self._losses[:, :oldest, None] / self._unit
        weights = torch.from_numpy(np.sqrt(steps.visits) / sizes**2).float()
        weights /= weights.sum()
        older = np.minimum(np.arange(1, oldest + 1), self.layout.max_age - 1)
        for _ in range(self._settings.updates):
            guesses = self.network(older[-1] + 1)
            known = guesses.numpy(force=True)
            values = np.maximum(known[..., 0], known[..., 1:].max(axis=2) - self._charge)
            targets = rewards + (1 - updated) * (values[:, older] - values[:, :1])[..., None]
            errors = guesses[:, :oldest] - torch.from_numpy(targets.clip(min=-_LARGEST)).float()
            self._optimiser.zero_grad()
            (weights * errors.square()).sum().backward()
            self._optimiser.step()
        check_weights(self.network, LARGEST_WEIGHT)
        self._gains, self._best = self.network.gains(min(oldest + 1, self.layout.max_age))

    def _begin(self) -> None:
        """Values are in units of what one update has cost, so that any currency will do."""
        steps = self.steps
        self._unit = -steps.rewards.sum() / max(steps.updates.sum(), 1) or 1.0
        shape = self._settings.width, self._settings.age_bins
        self.network = SiteNetwork(self.layout, self._losses / self._unit, *shape)
        self._optimiser, self._wanting = Soap(self.network.parameters()), self.layout.cap


@one_thread()
def shared_q(task: Task) -> None:
    if "sites" not in task.offers:
        raise NotApplicable("shared-q needs a city")
    settings = SharedQSettings(**task.settings)
    torch.manual_seed(task.seed)
    envs: Any = long_lived_copies(task, settings.n_envs, _LEAST_SLOTS)
    learner, slots = _Learner(task, max_age_of(envs), settings), task.steps // envs.num_envs
    info, records = envs.reset()[1], set(task.checkpoints(slots))
    for slot in range(1, slots + 1):
        ages = info["age"]
        sets = learner.explore(ages)
        info = envs.step(task.encode_actions(sets))[-1]
        learner.steps.add(ages, sets, info)
        if slot >= min(5, *records):
            learner.learn(1 - (slot - 1) / slots)
        if slot in records and learner.network:
            task.record(learner.network.policy())
            if task.folder:
                learner.network.save(task.folder / "model.pt", overwrite=True)
