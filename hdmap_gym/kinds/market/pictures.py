"""A report's picture of a market: what each company offers, by the two ages."""

from hdmap_gym.kinds.market.policy import MarketPolicy
from hdmap_gym.kinds.market.problem import COMPANIES, Market, offer_text
from hdmap_gym.kinds.market.solvers.responses import seat_in
from hdmap_gym.scoring.panels import Grid, Grids, LearnedByAlgo, Panel

_SELDOM = 1e-5  # of the time


def offers_by_age(market: Market, runs: LearnedByAlgo, first: dict[str, MarketPolicy]) -> Panel:
    """A row for each of the `first` pairs, and then for each algorithm's middle run."""
    pairs = dict(first)
    for algo, learned in runs.items():
        if kept := sorted((run for run in learned if run.policy), key=lambda run: run.gap):
            pairs[algo] = kept[len(kept) // 2].policy

    def grid(pair: MarketPolicy, company: int) -> Grid:
        shares = seat_in(market, pair.chances, company).chain.shares
        return Grid(pair.chances[company].argmax(axis=-1), shares < _SELDOM)

    return Grids(
        "offers",
        "Each company's likeliest offer by the two ages, in each learner's middle run. "
        f"A pale state has under 1 in {1 / _SELDOM:,.0f} of that pair's slots.",
        "its own age",
        "its rival's age",
        COMPANIES,
        {label: [grid(pair, company) for company in (0, 1)] for label, pair in pairs.items()},
        [offer_text(market, action) for action in range(market.action_count)],
    )
