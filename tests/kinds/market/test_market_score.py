import market_oracle
import numpy as np
import pytest

import hdmap_gym as hg
from hdmap_gym.kinds import load

# From an independent solver: each company's optimum with no rival, the joint optimum, and the
# costs, best responses and gap of two companies that ignore each other.
KNOWN = {
    "calm": (1.23770397, 1.23770397, 2.50625362, 1.30381874, 1.30381874, 1.26955093, 0.02699207),
    "scarce": (2.76283409, 2.76283409, 9.17335737, 7.34145279, 7.34145279, 3.13496187, 1.34179971),
    "uneven": (3.22867906, 1.25647723, 5.9242983, 6.44687838, 2.27236362, 3.55923045, 0.72365142),
    "auction": (1.61295189, 1.61295189, 6.80159115, 8.19955819, 8.19955819, 1.959889, 3.18368499),
}
NEVER = np.zeros((30, 30), int)


def never(observation):
    return 0


@pytest.mark.parametrize("name", hg.markets())
def test_the_named_markets(name):
    score = hg.evaluate(name, "ignore-the-rival")
    alone = [hg.best_response(name, company, never).average_cost for company in (0, 1)]
    found = *alone, score.joint_optimum, *score.costs, score.best_responses[0], score.gap
    assert found == pytest.approx(KNOWN[name], abs=1e-8)
    assert sum(hg.evaluate(name, "joint-optimum").costs) == pytest.approx(KNOWN[name][2], abs=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_any_pair_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    market = market_oracle.random_market(rng)
    shape, count = (2, market.max_age, market.max_age), market.action_count
    tables = (
        rng.dirichlet(np.full(count, 0.3), shape) if seed % 2 else rng.integers(count, size=shape)
    )
    costs, responses, joint = market_oracle.score(
        market, *(tables if seed % 2 else np.eye(count)[tables])
    )
    score = hg.evaluate(market, tables)
    assert score.costs == pytest.approx(costs)
    assert score.best_responses == pytest.approx(responses)
    assert score.joint_optimum == pytest.approx(joint)
    assert sum(responses) == pytest.approx(sum(costs) / (1 + score.gap))
    response = hg.best_response(market, 1, tables[0])
    assert hg.evaluate(market, [tables[0], response]).costs[1] == pytest.approx(responses[1])


@pytest.mark.parametrize("loss", ["square", "linear", "deadline:8", "exponential:0.1"])
def test_with_no_rival_the_best_response_is_the_optimum_of_one_site(loss):
    site = hg.scenario("default").with_loss(loss)
    market = hg.Market(betas=(0.5, site.beta), vehicles=site.vehicles, max_age=150, loss=loss)
    response, best = hg.best_response(market, 1, np.zeros((150, 150))), hg.solve(site)
    assert response.average_cost == pytest.approx(best.average_cost, rel=1e-9)
    masks = np.array([0, 1, 3, 4])  # each set of types, at the lowest bid
    assert response.table[:20, -1].tolist() == masks[best.policy.table(20)].tolist()


def test_a_pair_that_gives_up_at_the_oldest_ages_pays_for_it_however_seldom_it_comes():
    vehicles = [{"name": "bus", "arrival": 1, "quality": 0.999, "cost": 1}]
    market = hg.Market(betas=(0.5, 0.25), vehicles=vehicles, bids=[1], max_age=200)
    table = np.ones((200, 200), int)
    table[-1, -1] = 0  # the chance of getting there in one wait is far below 1e-308
    assert hg.evaluate(market, table).costs == pytest.approx([0.5 * 200**2, 0.25 * 200**2])


@pytest.mark.parametrize("seed", range(10))
def test_a_best_response_that_turns_on_tiny_chances(seed):
    """The vehicle hardly ever fails, and the rival all but gives up at its oldest age."""
    rng = np.random.default_rng(seed)
    bus = {"name": "bus", "arrival": 1, "quality": 1 - 0.1 ** rng.integers(1, 12), "cost": 1}
    market = hg.Market(betas=rng.uniform(0.05, 0.9, 2).tolist(), vehicles=[bus], max_age=3)
    rival = np.eye(3)[rng.integers(3, size=(3, 3)) * [[1], [1], [0]]]
    rival += 0.1 ** rng.integers(17, 40, rival.shape)
    (moves, costs), theirs = market_oracle.arrays(market), rival.swapaxes(0, 1).reshape(9, 3)
    least = market_oracle.least_cost_in_fractions(
        np.einsum("sb,sabt->sat", theirs, moves), np.einsum("sb,sab->sa", theirs, costs[0])
    )
    assert hg.best_response(market, 0, rival).average_cost == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("name", hg.markets())
def test_solve_comes_near_an_equilibrium_and_says_how_near(name):
    solution = hg.solve(name)
    score = hg.evaluate(name, list(solution.policy))
    assert solution.gap == score.gap < 0.001
    assert solution.is_equilibrium == (name in ("scarce", "auction"))
    assert solution.joint_optimum == pytest.approx(KNOWN[name][2])


def test_tables_agents_names_and_files_are_one_thing(tmp_path):
    pair = hg.baseline("joint-optimum", "uneven")
    pair.save(tmp_path / "pair.json")
    first, second = pair
    wanted = hg.evaluate("uneven", pair)
    for given in (
        [first.tolist(), np.eye(9)[second]],
        ["joint-optimum", tmp_path / "pair.json"],
        [lambda seen: first[int(seen[0]) - 1, int(seen[1]) - 1], pair],
        lambda seen: pair(seen),
        tmp_path / "pair.json",
    ):
        assert hg.evaluate("uneven", given) == wanted
    assert hg.evaluate("uneven", [second, first]).gap != wanted.gap


def test_a_random_pair_is_stored_bit_for_bit(tmp_path):
    pair = hg.solve("calm").policy
    pair.save(tmp_path / "pair.json")
    assert pair[0].ndim == 3 and hg.MarketPolicy.load(tmp_path / "pair.json") == pair


def remembering():
    seen = []
    return lambda observation: seen.append(0) or len(seen) % 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([NEVER, NEVER[:24]], r"company_1: .* of shape \(30, 30\) .* not shape \(24, 30\)"),
        ([NEVER + 9, NEVER], "company_0: must hold whole numbers from 0 to 8"),
        ([NEVER, np.ones((30, 30, 9))], "company_1: the chances .* sum to 1"),
        ([NEVER, None], "company_1: must be a table .* not None"),
        ([NEVER] * 3, "company_0: must be a table"),
        ([NEVER, remembering()], "so it has no best response and no score"),
        (hg.Policy.from_table([0, 1]), "it is a Policy, which is not for a market"),
        ("optimal", "a market has no one optimum"),
        ("myopic", "not for a market"),
    ],
)
def test_bad_policies(given, message):
    with pytest.raises(hg.InputError, match=message):
        hg.evaluate("scarce", given)


def test_a_pair_for_another_market():
    with pytest.raises(hg.InputError, match="for a market with 2 types, 9 actions and max_age 24"):
        hg.evaluate("scarce", hg.baseline("top-bid", "calm"))


SURE = {"name": "bus", "arrival": 1, "quality": 1, "cost": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bids": [1.5, 1]}, "bids: must be one or more, each above the last"),
        ({"bids": [1, 1]}, "each above the last"),
        ({"bids": []}, "one or more"),
        ({"bids": [0, 1]}, r"bids\[0\]"),
        ({"bids": range(1, 9)}, r"at most 64 actions, but these bids and types make 9\*\*2"),
        ({"vehicles": [SURE]}, r"vehicles\[0\]: arrival times quality must be under 1"),
        ({"vehicles": [SURE | {"arrival": [0.1, 0.2]}]}, "a market's traffic is steady"),
        ({"vehicles": []}, "vehicles: must have from 1"),
        ({"betas": [0.1]}, "betas: must be two numbers"),
        ({"betas": [0.1, 0]}, "betas: must be two numbers"),
        ({"max_age": 201}, "max_age: must be a whole number, from 2 to 200"),
        ({"loss": "exponential:20"}, "loss: is over"),
    ],
)
def test_bad_markets(change, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Market(**load("scarce").problem.to_dict() | change)


@pytest.mark.parametrize("ending", ["toml", "yaml", "json"])
def test_a_market_is_a_file(cli, ending):
    load("auction").problem.with_loss("linear").save(f"mine.{ending}")
    solved = cli.json("solve", f"mine.{ending}", "--out=pair.json")
    scored = cli.json("evaluate", "pair.json", "--problem=auction", "--loss=linear")
    assert scored["costs"] == solved["costs"] != list(hg.solve("auction").score.costs)
    assert scored["against"] == "best responses"


def test_what_a_market_cannot_do_is_refused_in_one_line():
    for ask in (hg.action_values, hg.to_arrays, lambda name: hg.collect(name, "top-bid", 10)):
        with pytest.raises(hg.InputError, match="a market"):
            ask("scarce")
