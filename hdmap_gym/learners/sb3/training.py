"""Trains a Stable-Baselines3 algorithm on a task: our DQN and PPO, or a class of the user's.

A `Trainer` turns settings into a vector env and the algorithm's arguments, calls SB3's `learn`, and
has the model scored on the way. `dqn.py` and `ppo.py` add what is particular to those two.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from numbers import Real
from typing import Any, ClassVar

import torch
from gymnasium.spaces import Discrete
from pydantic import create_model
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from torch.nn.utils import parameters_to_vector

from hdmap_gym.base.checks import one_of, suggest
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.envs.wrappers import VectorArrivalRates
from hdmap_gym.learners.sb3.env import make_vec_env
from hdmap_gym.learners.sb3.features import AgeExtractor, FollowAges, MeetAges, MetAgeExtractor
from hdmap_gym.learners.sb3.model_file import load_saved, network_of, save_model, take_over
from hdmap_gym.learners.sb3.rewards import AnchorValues, CentredCopies, CentredRewards
from hdmap_gym.learners.settings import DQNSettings, OwnSettings, PPOSettings, Switch
from hdmap_gym.learners.soap import Soap, one_thread
from hdmap_gym.learners.task import LARGEST_WEIGHT, NotApplicable, Task, check_weights
from hdmap_gym.scoring.score import BATCHES

_NEED_AGES = (
    *("age_bins", "age_visits", "reward_unit", "traffic_reward_unit"),
    *("idle_exploration", "lateness"),
)
_SET_BY_THE_RUN = {"env", "seed", "tensorboard_log", "verbose", "_init_setup_model"}
_DECLARED = DQNSettings.model_fields | PPOSettings.model_fields


class Trainer:
    """An algorithm with one choice of settings."""

    own_settings: ClassVar[type[OwnSettings]] = OwnSettings
    needs_ages: ClassVar[bool] = False
    reads_infos: ClassVar[bool] = True  # whether the algorithm may want more of them than the age

    def __init__(self, algorithm: type, given: Mapping[str, Any]) -> None:
        self.algorithm = algorithm
        self.settings = settings_class(algorithm, self.own_settings).model_validate(dict(given))

    @classmethod
    def run(cls, algorithm: type, task: Task) -> None:
        """The learner. Where observations have no ages, it does without what needs them."""
        given = task.settings
        if "ages" not in task.offers:
            if cls.needs_ages:
                raise NotApplicable("it needs observations that begin with ages")
            given = {name: value for name, value in given.items() if name not in _NEED_AGES}
        with one_thread():
            cls(algorithm, given).train(task)

    def train(self, task: Task) -> None:
        settings, budget = self.settings, self.budget(task)
        memory = settings.arrival_memory if "arrivals" in task.offers else None
        env: Any = make_vec_env(task, self.copies(task), arrival_memory=memory)
        env.unwrapped.only_ages = not self.reads_infos
        if unit := (task.states > 1 and settings.traffic_reward_unit) or settings.reward_unit:
            env = (CentredCopies if "members" in task.offers else CentredRewards)(env, unit)
        saved = load_saved(self.algorithm, settings.start_from) if settings.start_from else None
        model = self._model(task, env, network_of(saved, env) if saved else {})
        if saved:
            take_over(model, env, saved)
            task.unrank(f"went on from a model that had taken {saved.num_timesteps:,} steps")
        # Never stepped here. An estimate runs fastest on a copy of an env of this width.
        shown = task.make_vec(BATCHES)
        if memory is not None:
            shown = VectorArrivalRates(shown, memory)
        record = partial(task.record, model, shown, **self.critic(model))
        callbacks = [_Checkpoints(task, record, budget), *self.prepare(model, task)]
        going_on = {"reset_num_timesteps": False} if saved else {}
        first_weights = _weights(model)

        def keep() -> None:
            check_weights(model, LARGEST_WEIGHT)
            if task.folder:
                save_model(model, env, task.folder)
            model.logger.dump(model.num_timesteps)
            record(sampled=isinstance(model, OnPolicyAlgorithm))

        try:
            model.learn(budget, callback=callbacks, **going_on)
        except KeyboardInterrupt:
            keep()
            raise
        except (ValueError, RuntimeError):  # torch's ways of meeting a NaN
            check_weights(model, LARGEST_WEIGHT)
            raise
        task.untrained = not saved and _weights(model).equal(first_weights)
        keep()

    def budget(self, task: Task) -> int:
        """The steps to take, which the copies share evenly."""
        return task.steps - task.steps % self.copies(task)

    def _model(self, task: Task, env: Any, network: dict[str, Any]) -> Any:
        name, arguments = self.algorithm.__name__, self.arguments(task) | network
        if "use_masking" in inspect.signature(self.algorithm.learn).parameters:  # type: ignore[attr-defined]
            raise NotApplicable(f"{name} needs masks of actions, and every action here is allowed")
        if arguments.get("use_sde"):
            raise NotApplicable(f"{name} with use_sde needs continuous actions")
        try:
            model = self.model_class()(arguments.pop("policy"), env, seed=task.seed, **arguments)
        except (AssertionError, TypeError, ValueError) as error:  # SB3's ways of refusing
            if "as action spaces" not in str(error):
                raise InputError(f"settings: {name} refuses them: {explain(error)}") from error
            space, flat = type(env.action_space).__name__, isinstance(env.action_space, Discrete)
            why = "" if flat else ", and this problem has no flat ones"
            raise NotApplicable(f"{name} cannot take {space} actions{why}") from error
        model.set_logger(Logger(None, [_BoardWriter(task.board)] if task.board else []))
        return model

    # What a subclass may extend.

    def check(self) -> None:
        """Refuse, before any run starts, settings that pass one by one but not together."""
        arguments = self.arguments(None)
        policy, aliases = arguments["policy"], getattr(self.algorithm, "policy_aliases", None)
        if isinstance(policy, str) and aliases:
            if policy not in aliases:
                hint = suggest(policy, aliases)
                raise InputError(f"policy: unknown value {brief(policy)}; {hint}")
            policy = aliases[policy]
        taken = inspect.signature(policy).parameters if inspect.isclass(policy) else {}
        if taken and all(one.kind is not one.VAR_KEYWORD for one in taken.values()):
            for name in arguments.get("policy_kwargs", {}):
                if name not in taken:
                    raise InputError(f"policy_kwargs: unknown key {name!r}; {suggest(name, taken)}")
        if self.settings.start_from:
            load_saved(self.algorithm, self.settings.start_from)

    def copies(self, task: Task) -> int:
        """How many copies of the env step together."""
        copies = min(self.settings.n_envs, task.steps)
        return copies + copies % 2 if "seats" in task.offers else copies

    def model_class(self) -> type:
        return self.algorithm

    def arguments(self, task: Task | None) -> dict[str, Any]:
        """The algorithm's arguments, but for its env and its seed. With no task, on one site."""
        settings, accepted = self.settings, inspect.signature(self.algorithm).parameters
        theirs = settings.model_fields_set & accepted.keys() - OwnSettings.model_fields.keys()
        arguments = {name: getattr(settings, name) for name in theirs}
        if network := self._network(arguments.pop("policy_kwargs", None) or {}, task):
            arguments["policy_kwargs"] = network
        recurrent = "MlpLstmPolicy" in getattr(self.algorithm, "policy_aliases", ())
        arguments.setdefault("policy", "MlpLstmPolicy" if recurrent else "MlpPolicy")
        if task and task.observation == "hidden" and settings.hidden_gamma is not None:
            gamma = arguments.get("gamma", accepted["gamma"].default)
            arguments["gamma"] = min(gamma, settings.hidden_gamma)
        if settings.final_learning_rate is not None:
            first = arguments.get("learning_rate") or accepted["learning_rate"].default
            arguments["learning_rate"] = LinearSchedule(first, settings.final_learning_rate, 1.0)
        if "device" in accepted:
            arguments.setdefault("device", "cpu")
        return arguments

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        """Finish setting the model up, and give its callbacks in the order in which they act."""
        aids: list[BaseCallback] = []
        if isinstance(model.env, CentredRewards) and hasattr(model, "q_net_target"):
            aids.append(AnchorValues(model.env))
        visits, memory = self.settings.age_visits, self.settings.age_memory
        if visits and "sites" in task.offers:
            visits = self.settings.city_age_visits or visits
        if visits and memory:
            aids.append(FollowAges(visits, task.states, task.ages, memory))
        elif visits:
            aids.append(MeetAges(visits, task.states, task.ages))
        return aids

    def critic(self, model: Any) -> dict[str, Any]:
        """The `q` and `discount` of `Task.record`, if the model has action values."""
        return {}

    def _network(self, given: Any, task: Task | None) -> dict[str, Any]:
        """`policy_kwargs`: those that were given, and what our own settings add."""
        if not isinstance(given, dict):
            raise InputError(f'policy_kwargs: must be like {{"name": value}}, not {brief(given)}')
        settings, network = self.settings, copy.deepcopy(given)  # SB3 writes into it
        if settings.net_arch is not None:
            network["net_arch"] = settings.net_arch
        if settings.activation is not None:
            name = one_of("activation", settings.activation, torch.nn.modules.activation.__all__)
            network["activation_fn"] = getattr(torch.nn, name)
        if settings.age_bins:
            extractor = MetAgeExtractor if settings.age_visits else AgeExtractor
            shape: dict[str, Any] = {"states": task.states, "sites": task.ages} if task else {}
            if task and task.figures:
                shape["figures"] = task.figures
            network["features_extractor_class"] = extractor
            network["features_extractor_kwargs"] = {"bins": settings.age_bins, **shape}
        if settings.soap and not network.keys() & {"optimizer_class", "optimizer_kwargs"}:
            network["optimizer_class"] = Soap
            network["optimizer_kwargs"] = {"momentum": settings.soap_momentum}
        return network


@cache
def settings_class(algorithm: type, own: type[OwnSettings]) -> type[OwnSettings]:
    """Our own settings, and a field for each other argument that the algorithm has."""
    fields: dict[str, Any] = {}
    for name, argument in inspect.signature(algorithm).parameters.items():
        if name in own.model_fields or name in _SET_BY_THE_RUN or name.startswith("_"):
            continue
        if name in _DECLARED and "str" not in str(argument.annotation):  # not SAC's "auto"
            fields[name] = (_DECLARED[name].rebuild_annotation(), None)
        else:
            fields[name] = (Switch if isinstance(argument.default, bool) else Any, None)
    return create_model(f"{algorithm.__name__}Settings", __base__=own, **fields)


def _weights(model: Any) -> torch.Tensor:
    return parameters_to_vector(model.policy.parameters()).detach().cpu()


class _Checkpoints(BaseCallback):
    """Records the learning curve and SB3's own scalars, and holds the algorithm to its budget."""

    def __init__(self, task: Task, record: Callable[[], None], budget: int) -> None:
        super().__init__()
        self._record, self._budget = record, budget
        self._due = task.checkpoints(budget)[:-1]
        self._slow_to_score = task.observation == "hidden" or task.sites > 1
        self._scored_weights = torch.empty(0)

    def _on_step(self) -> bool:
        taken = self.n_calls * self.training_env.num_envs
        if self._due and taken >= self._due[0]:
            self._due = [steps for steps in self._due if steps > taken]
            # DQN writes them only as episodes end, and among many envs none may.
            self.logger.dump(self.num_timesteps)
            weights = _weights(self.model)
            if not (self._slow_to_score and weights.equal(self._scored_weights)):
                self._record()
                self._scored_weights = weights
        if taken < self._budget:
            return True
        # SB3 would finish its rollout past the budget. One that ends right here may be used.
        rollout = getattr(self.model, "n_steps", 1) if hasattr(self.model, "rollout_buffer") else 0
        return bool(rollout) and self.n_calls % rollout == 0


class _BoardWriter(KVWriter):
    """Hands SB3's scalars to the run's one TensorBoard writer."""

    def __init__(self, board: Any) -> None:
        self._board = board

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0
    ) -> None:
        scalars = {
            name: float(value)
            for name, value in key_values.items()
            if isinstance(value, Real) and "tensorboard" not in (key_excluded[name] or ())
        }
        if scalars:
            self._board.write(scalars, step)

    def close(self) -> None:
        """The run closes its writer itself."""
