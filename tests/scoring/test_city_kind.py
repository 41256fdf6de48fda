"""Cities through the public interface, the command line and the harness."""

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg
from hdmap_gym.core.city_scenarios import as_city
from hdmap_gym.envs.regret import regret_meter
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.panels import Learned
from hdmap_gym.scoring.kinds.registry import kind_of, problem_from_dict, read_problem


def test_a_city_is_read_like_any_problem(tmp_path):
    city = hg.random_city(0, sites=2, cap=1)
    city.save(tmp_path / "mine.toml")
    assert read_problem(tmp_path / "mine.toml") == ("mine", city)
    assert read_problem(as_city("trio"))[0] == "trio"
    assert problem_from_dict(city.to_dict()) == city
    facts = kind_of(read_problem("pair", loss="linear")[1]).facts()
    assert (facts.beta, facts.loss, facts.sites, facts.cap) == ((0.3, 0.05), ("linear",) * 2, 2, 1)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("name", "action"), [("trio", None), ("trio", "flat"), ("town", None)])
def test_regret_is_the_advantage_of_what_was_served(name, action, mode):
    kind, watched = kind_of(as_city(name)), []
    arguments = kind.env_arguments(EnvSettings(action=action, max_episode_steps=4))
    env = gym.make_vec(**arguments, num_envs=3, autoreset_mode=mode).unwrapped
    env.watchers.append(lambda played: watched.extend(regret_meter(kind.problem)(played)))
    env.reset(seed=0)
    env.action_space.seed(0)
    found = []
    for _ in range(12):
        position, real, asked = kind.position(env), ~env.ended, env.action_space.sample()
        found.extend(kind.regret(position, asked, env.step(asked)[4])[real])
    assert found == pytest.approx(watched)
    assert sum(found) > 0


@pytest.mark.parametrize(
    ("name", "first", "how"), [("trio", "optimal", "exact"), ("town", "gain-index", "estimated")]
)
def test_the_panels_show_who_is_served_and_the_gap_by_site(name, first, how):
    kind = kind_of(as_city(name))
    score = hg.evaluate(name, "oldest-first", slots=4_000)
    runs = {
        "oldest": [Learned(None, score.gap, None, kind.details(score))],
        "failed": [Learned(None, np.inf, None, {})],
    }
    served, gaps = kind.panels(runs)
    assert list(served.maps) == [f"{first} ({how})", f"oldest ({how})"]
    assert np.nansum(served.maps[f"oldest ({how})"][:, 0]) == 0  # never a site just updated
    assert gaps.series["oldest"].sum() == pytest.approx(100 * score.gap)
    assert gaps.y_label == f"gap to the {score.against} (%), {how}"


def test_the_commands_say_what_each_figure_is(cli):
    assert "exact optimum" in cli("solve", "pair", "--out", "best.json").out
    assert cli.json("evaluate", "best.json", "--problem", "pair")["gap"] == 0
    assert "over the optimum; exact" in cli("evaluate", "myopic", "--problem", "pair").out
    assert cli.json("solve", "town")["average_cost"] is None
    shown = cli("evaluate", "whittle", "--problem", "town", "--slots", 400).out
    assert "over the lower bound; estimated" in shown
    assert "optimum" not in shown
    assert "no optimal policy" in cli.refusal("solve", "town", "--out", "none.json")
    assert "for a city" in cli.refusal("evaluate", "best.json", "--problem", "lh")


@pytest.mark.parametrize(("name", "exact"), [("pair", True), ("town", False)])
def test_an_agent_scores_as_its_policy_does(name, exact):
    cap, env = as_city(name).cap, gym.make("HDMapRecruitCity-v0", city=name)

    def oldest_first(ages):
        return 3 * (np.argsort(np.argsort(-ages, kind="stable")) < cap)

    kind = kind_of(as_city(name))
    policy = kind.policy_of(oldest_first, env)
    score = kind.score(policy, 0) if exact else kind.estimate(oldest_first, env, 0, final=False)
    assert (policy is not None, score.exact) == (exact, exact)
    expected = hg.evaluate(name, "oldest-first", slots=20_000).gap
    assert score.gap == pytest.approx(expected, abs=0 if exact else 5 * score.std_error)
    assert kind.details(score)["gap_by_site"] == list(score.gap_by_site)
