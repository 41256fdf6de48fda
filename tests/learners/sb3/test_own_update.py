"""`dqn` and `ppo` are Stable-Baselines3's: its `train()`, its loss and its buffers.

The check watches a real run, so it also sees a callback that reaches the same end by rewriting a
buffer or the weights. The pooled learners show that each part of it can fail.
"""

import inspect

import numpy as np
import pytest
from runs import trained

import hdmap_gym as hg

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.callbacks import CallbackList  # noqa: E402
from torch.nn.utils import parameters_to_vector  # noqa: E402

from hdmap_gym.learners.sb3.features import MeetAges  # noqa: E402

pytestmark = pytest.mark.train

# All that a subclass may define: how DQN explores, what its file leaves out, and the networks.
FREE = {"_sample_action", "_excluded_save_params", "make_q_net", "_build"}
HOOKS = ("on_training_start", "on_rollout_start", "on_step", "on_rollout_end", "on_training_end")


def overridden(thing):
    """The methods of SB3's that the object or its class replaces."""
    theirs = next(one for one in type(thing).__mro__ if one.__module__.startswith(sb3.__name__))
    methods = dict(inspect.getmembers(theirs, inspect.isfunction))
    return {
        name
        for name, method in methods.items()
        if name in vars(thing) or getattr(type(thing), name) is not method
    }


def buffer_of(model):
    return getattr(model, "rollout_buffer", None) or model.replay_buffer


def contents(model):
    arrays = vars(buffer_of(model)).items()
    found = {name: one.copy() for name, one in arrays if isinstance(one, np.ndarray)}
    return found | {"weights": parameters_to_vector(model.policy.parameters()).numpy(force=True)}


def departures(monkeypatch, algo, **settings):
    """What a run of the algorithm does that SB3 would not."""
    found, models = set(), set()

    def watched(hook):
        def call(callbacks, *arguments):
            models.add(callbacks.model)
            before, answer = contents(callbacks.model), hook(callbacks, *arguments)
            after = contents(callbacks.model)
            found.update(name for name in before if not np.array_equal(before[name], after[name]))
            return answer

        return call

    for name in HOOKS:
        monkeypatch.setattr(CallbackList, name, watched(getattr(CallbackList, name)))
    monkeypatch.setattr("hdmap_gym.learners.task.CHECKPOINTS", 1)
    small = {"buffer_size": 12_000} if "dqn" in algo else {}
    trained(algo, hg.scenario("lh"), 12_000, **small | settings)
    (model,) = models
    if not type(buffer_of(model)).__module__.startswith(sb3.__name__):
        found.add("buffer")
    return (
        found | (overridden(model) | overridden(model.policy) | overridden(buffer_of(model))) - FREE
    )


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_the_update_is_sb3s_own(monkeypatch, algo):
    assert departures(monkeypatch, algo) == set()


@pytest.mark.parametrize(
    ("algo", "expected"),
    [("pooled-dqn", {"train"}), ("pooled-ppo", {"advantages", "observations", "evaluate_actions"})],
)
def test_that_of_a_pooled_learner_is_not(monkeypatch, algo, expected):
    assert departures(monkeypatch, algo) >= expected


def test_a_callback_that_moves_the_weights_is_noticed(monkeypatch):
    def nudge(callback):
        callback.model.policy.value_net.bias.data += 0.1

    monkeypatch.setattr(MeetAges, "_on_training_end", nudge)
    assert departures(monkeypatch, "ppo") == {"weights"}
