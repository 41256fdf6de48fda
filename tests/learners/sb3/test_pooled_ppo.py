"""PPO's pooled advantages, against SB3's own, plain sums, NumPy's fit and the exact ones."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg

torch = pytest.importorskip("torch")

from stable_baselines3 import PPO  # noqa: E402
from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402

from hdmap_gym.learners.sb3.pool import ReplayPool  # noqa: E402
from hdmap_gym.learners.sb3.pooled_ppo import (  # noqa: E402
    PatientPolicy,
    PoolAdvantages,
    errors_ahead,
    on_lines,
)

pytestmark = pytest.mark.train


class Keep(BaseCallback):
    def _on_rollout_end(self):
        buffer = self.model.rollout_buffer
        self.returns, self.advantages = buffer.returns.copy(), buffer.advantages.copy()
        self.observations, self.actions = buffer.observations.copy(), buffer.actions.copy()

    def _on_step(self):
        return True


def random_pairs(rng):
    """Three actions at 12 observations, but the last never saw "nobody"."""
    before, after = rng.integers(12, size=(2, 600, 1)).astype(np.float32)
    actions = np.maximum(rng.integers(3, size=600), before[:, 0] == 11)
    pool = ReplayPool(1, 3, 10**6)
    pool.add(before, actions, rng.normal(size=600), after)
    return pool.pairs


def test_they_are_sb3s_own_where_nothing_is_random():
    sure = hg.Problem(beta=0.1, vehicles=[{"name": "L", "arrival": 1, "quality": 1, "cost": 2}])
    env, own, pooled = hg.sb3.make_vec_env(sure, 3, seed=0, max_episode_steps=7), Keep(), Keep()
    model = PPO("MlpPolicy", env, n_steps=10, batch_size=30, n_epochs=1, seed=0)
    model.learn(60, callback=[own, PoolAdvantages(), pooled])
    assert pooled.returns == approx(own.returns, abs=1e-4)
    normalised = (own.advantages - own.advantages.mean()) / own.advantages.std()
    assert pooled.advantages == approx(normalised, abs=1e-4)


def test_the_errors_ahead_are_the_sum_of_their_series():
    rng = np.random.default_rng(0)
    pairs, chances = random_pairs(rng), rng.dirichlet(np.ones(3), 12)
    total = np.zeros(12)
    for _ in range(200):
        terms = pairs.rewards + 0.8 * pairs.following @ total
        total = [
            np.average(terms[here], weights=chances[row, pairs.actions[here]])
            for row in range(12)
            for here in [pairs.rows == row]
        ]
    assert errors_ahead(pairs, pairs.rewards, chances, 0.8) == approx(total)


def test_each_action_and_state_gets_its_least_squares_line():
    pairs = random_pairs(np.random.default_rng(1))
    seen, targets = pairs.observations[pairs.rows, 0].astype(int), pairs.rewards
    waiting = dict(zip(seen[pairs.actions == 0], targets[pairs.actions == 0], strict=True))
    expected = targets.copy()
    for action, state in np.ndindex(2, 2):
        here = (pairs.actions == action + 1) & (seen % 2 == state) & (seen != 11)
        x = [waiting[one] for one in seen[here]]
        line = np.polyfit(x, targets[here], 1, w=np.sqrt(pairs.weights[here]))
        expected[here] = np.polyval(line, x)
    assert on_lines(pairs, targets, seen % 2, pairs.weights) == approx(expected)


@pytest.mark.parametrize("observation", ["age", "discrete"])
def test_an_untrained_critic_still_gives_the_policys_true_advantages(observation):
    """Each slot updates the map with chance 1/4 or 1/2, and the traffic alternates."""
    vehicle = {"name": "L", "arrival": (0.5, 1), "quality": 1, "cost": 2}
    traffic = hg.Traffic(states=("a", "b"), transition=((0, 1), (1, 0)))
    problem = hg.Problem(beta=0.1, loss="linear", vehicles=[vehicle], traffic=traffic)
    env = hg.sb3.make_vec_env(
        problem, 500, seed=0, observation=observation, max_age=60, reward="expected"
    )
    settings = {"gamma": 1, "gae_lambda": 0, "normalize_advantage": False, "n_epochs": 1}
    model = PPO("MlpPolicy", env, n_steps=60, batch_size=30_000, seed=0, **settings)
    torch.nn.init.zeros_(model.policy.action_net.weight)
    kept = Keep()
    model.learn(1, callback=[PoolAdvantages(0.9999, True, states=2), kept])
    seen = kept.observations.reshape(30_000, -1)
    ages, states = (
        divmod(seen[:, 0], 2) if observation == "discrete" else (seen[:, 0] - 1, seen[:, 2])
    )
    actions, advantages = kept.actions.ravel(), kept.advantages.ravel()
    # A slot of age costs beta in this slot, and in each later one until the map is updated.
    slots_after = [(1 + 1 / 2) / (1 - 3 / 8), (1 + 3 / 4) / (1 - 3 / 8)]
    for age, state in np.ndindex(3, 2):
        here = (ages == age) & (states == state)
        idle, recruit = (advantages[here & (actions == action)].mean() for action in (0, 1))
        gain = vehicle["arrival"][state] * (0.1 * (age + 1) * slots_after[state] - 0.9 * 2)
        assert recruit - idle == approx(gain, abs=0.03)


def test_patience_changes_what_ppo_samples_but_not_its_greedy_action():
    env = gym.make("HDMapRecruit-v0", max_age=2)
    policy = (model := PPO(PatientPolicy, env)).policy
    with torch.no_grad():
        policy.action_net.weight.zero_()
        policy.action_net.bias.copy_(torch.tensor([1.0, 1, 2, 1]).log())
        policy.idle_bias.fill_(np.log(6))
        policy.barrier = 0.5
        _, taken, bonus = policy.evaluate_actions(torch.ones(1, 1), torch.tensor([2]))
    assert hg.Policy.from_agent(model, env) == hg.Policy.from_table([2])
    sampled = hg.Policy.from_agent(model, env, deterministic=False)
    assert sampled.rows[0, 0] == approx([0.6, 0.1, 0.2, 0.1])
    plain = np.array([0.2, 0.2, 0.4, 0.2])
    assert (taken.item(), bonus.item()) == approx((np.log(0.2), (0.125 - plain) @ np.log(plain)))
