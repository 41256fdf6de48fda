"""No exact score is wrong, whatever sort of memory an agent or a wrapper has and wherever it is."""

import collections
import functools
import itertools
import random
import sys
import types

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg

TABLE = [0, 0, 1, 2, 2, 2, 3]  # optimal on `default`

# Each gives `recall()`, `keep(value)` and `act`, which holds them only as its sort of code would.
PLACES = {
    "a closure": """
def make():
    value = 0
    def keep(new):
        nonlocal value
        value = new
    return lambda age: rule(age, lambda: value, keep), lambda: value
act, recall = make()""",
    "a global": """
value = 0
def keep(new):
    global value
    value = new
def recall(): return value
def act(age): return [rule(age, recall, keep) for _ in "x"][0]""",
    "a nested attribute": """
class Agent:
    def __init__(self): self.inner = types.SimpleNamespace(deep={"list": [0]})
    def recall(self): return self.inner.deep["list"][0]
    def keep(self, new): self.inner.deep["list"][0] = new
    def __call__(self, age): return rule(age, self.recall, self.keep)
act = Agent(); recall = act.recall""",
    "a class attribute": """
class Base:
    value = 0
    def __call__(self, age): return rule(age, recall, lambda new: setattr(Base, "value", new))
class Agent(Base):
    def __call__(self, age): return super().__call__(age)
def recall(): return Base.value
act = Agent()""",
    "a slot": """
class Agent:
    __slots__ = ("value",)
    def keep(self, new): self.value = new
    def act(self, age): return rule(age, lambda: self.value, self.keep)
agent = Agent(); agent.value = 0
act, recall = agent.act, lambda: agent.value""",
    "a default argument": """
def act(age, cell=np.zeros(1, int)): return rule(age, cell.item, cell.fill)
recall = act.__defaults__[0].item""",
    "a function's attribute": """
def act(age): return rule(age, recall, functools.partial(setattr, act, "value"))
def recall(): return act.value
act.value = 0""",
    "another module": """
def act(age): return rule(age, recall, lambda new: setattr(settings, "value", new))
def recall(): return settings.value""",
}


def usual(age):
    return TABLE[min(age, len(TABLE)) - 1]


def rule_of(sort, at):
    """A function of the age and of a memory. `at` says how rarely the memory matters."""

    def previous(age, recall, keep):
        after = recall() == at
        keep(age)
        return 3 if after and age == 1 else usual(age)

    def flag(age, recall, keep):
        after = recall()
        keep(int(age == at))
        return 3 if after and age == 1 else usual(age)

    def budget(age, recall, keep):
        keep(recall() + (usual(age) > 0))
        return usual(age) * (recall() < 10**at)

    def latch(age, recall, keep):
        keep(recall() or int(age == at))
        return 3 if recall() else usual(age)

    def visits(age, recall, keep):
        keep(recall() + (age == at))
        return usual(age) * (recall() < 1000)

    def parity(age, recall, keep):
        keep(recall() ^ (age == at))
        return usual(age) | recall() * (age == 2)

    def none(age, recall, keep):
        keep(recall())
        return usual(age + at % 2)

    return locals()[sort]


def made(place, rule, monkeypatch):
    """The code as an importable module of the user's."""
    module, settings = types.ModuleType("mine"), types.ModuleType("my_settings")
    settings.value = 0
    for one in (module, settings):
        monkeypatch.setitem(sys.modules, one.__name__, one)
    vars(module).update(rule=rule, settings=settings, np=np, types=types, functools=functools)
    exec(PLACES[place], vars(module))
    return module.act, module.recall


def placed(act, inside):
    """An agent and its env, with the code in one or the other."""
    env = gym.make("HDMapRecruit-v0", max_age=40)
    if inside == "the agent":
        return lambda seen: act(int(seen[0])), env
    if inside == "a model":
        predict = lambda seen, deterministic: ([act(int(one[0])) for one in seen], None)  # noqa: E731
        return types.SimpleNamespace(predict=predict), env
    return lambda seen: 0, gym.wrappers.TransformAction(env, lambda _: act(env.unwrapped.age), None)


@pytest.mark.parametrize("inside", ["the agent", "a model", "a wrapper"])
@pytest.mark.parametrize("place", PLACES)
def test_only_what_has_no_memory_has_a_table(place, inside, monkeypatch):
    rng = random.Random(place + inside)
    for sort in ("previous", "flag", "budget", "latch", "visits", "parity", "none"):
        at = rng.randint(3, 20)
        act, recall = made(place, rule_of(sort, at), monkeypatch)
        agent, env = placed(act, inside)
        if sort == "none":
            truth = hg.Policy.from_table([usual(age + at % 2) for age in range(1, 9)])
            assert hg.Policy.from_agent(agent, env) == truth
        else:
            with pytest.raises(hg.NotExactError):
                hg.Policy.from_agent(agent, env)
        assert recall() == 0, sort


@pytest.mark.parametrize("place", PLACES)
def test_an_estimate_sees_the_memory_and_leaves_it_alone(place, monkeypatch):
    act, recall = made(place, rule_of("budget", 3), monkeypatch)
    score = hg.estimate(*placed(act, "the agent"), slots=6000)
    assert not score.exact and score.gap > 100 and recall() == 0


def test_an_agent_that_backs_off_is_estimated_near_its_true_gap():
    def rule(age, resting):
        return 0 if resting and age < 10 else usual(age)

    memory = {"previous": 0, "resting": False}

    def act(seen):
        age = int(seen[0])
        if age == 1:
            memory["resting"] = memory["previous"] == 3
        memory["previous"] = age
        return rule(age, memory["resting"])

    # A cycle that ends at age 3 is followed by one that rests, so the cycles are a renewal process.
    usual_cycle, resting_cycle = (
        hg.Policy.from_table([rule(age, resting) for age in range(1, 11)]) for resting in (0, 1)
    )
    lengths = [
        1 / hg.stationary_distribution("default", one)[0] for one in (usual_cycle, resting_cycle)
    ]
    costs = [hg.evaluate("default", one).gap for one in (usual_cycle, resting_cycle)]
    truth = np.average(costs, weights=np.multiply(lengths, [1, 0.5 * 0.6]))
    score = hg.estimate(act, gym.make("HDMapRecruit-v0"), slots=30_000)
    assert abs(score.gap - truth) < 3.5 * score.std_error < 0.1
    assert memory == {"previous": 0, "resting": False}


def noisy(draw):
    return lambda seen: 3 if draw() < 1e-12 else usual(int(seen[0]))


@pytest.mark.parametrize(
    "draw",
    [
        random.random,
        lambda: random.random(),
        lambda: np.random.rand(),
        np.random.default_rng(0).random,
        np.random.RandomState(0).rand,
        random.Random(0).random,
        random.SystemRandom().random,
        lambda space=gym.spaces.Box(1, 2): space.sample()[0],  # noqa: B008
        itertools.count(1).__next__,
    ],
)
def test_any_draw_is_seen_however_seldom_it_matters(draw):
    assert not hg.estimate(noisy(draw), gym.make("HDMapRecruit-v0"), slots=40).exact


class Learner:
    """Holds its env, a generator and a growing table, but acts greedily."""

    def __init__(self, env):
        self.env, self.rng = env, np.random.default_rng(0)
        self.values = collections.defaultdict(lambda: np.arange(env.action_space.n))
        self.values.update({age: np.eye(4)[usual(age)] for age in range(1, 7)})

    def act(self, seen):
        return self.values[int(seen[0])].argmax()

    def peek(self, seen):
        return usual(self.env.unwrapped.age)


def test_ordinary_agents_are_exact():
    env = gym.make("HDMapRecruit-v0")
    learner, best = Learner(env), hg.solve("default").policy
    cached = functools.cache(usual)
    for agent in (learner.act, lambda seen: best(seen), lambda seen: cached(int(seen[0]))):
        score = hg.estimate(agent, env)
        assert (score.exact, score.gap) == (True, 0)
    assert len(learner.values) == 6 and cached.cache_info().currsize == 0


def test_an_agent_that_reads_its_env_is_run_with_it():
    env = gym.make("HDMapRecruit-v0")
    score = hg.estimate(Learner(env).peek, env, slots=1000)
    assert (score.exact, score.gap) == (False, 0)


def test_a_generator_function_is_refused_rather_than_used_up():
    actions = (action for action in range(4))
    with pytest.raises(hg.InputError, match="generator, which cannot be copied"):
        hg.estimate(lambda seen: next(actions), gym.make("HDMapRecruit-v0"))
    assert next(actions) == 0
