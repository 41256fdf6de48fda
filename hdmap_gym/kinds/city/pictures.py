"""What a report shows of a city: who is served at which ages, and the gap by site."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.score import SHOWN_AGES, CityScore
from hdmap_gym.scoring.panels import Bars, HeatMaps

Details = Mapping[str, Any]

_MOST_ROWS, _MOST_BARS = 20, 6


def details_of(city: City, score: CityScore) -> dict[str, Any]:
    """What the pictures need of a score, small enough to keep with every run."""
    served = [
        [None if share is None else round(share, 3) for share in score.served_by_age[site]]
        for site in _shown_sites(city)
    ]
    return {"exact": score.exact, "gap_by_site": list(score.gap_by_site), "served_by_age": served}


def who_is_served(city: City, runs: Mapping[str, Sequence[Details]], about_first: str) -> HeatMaps:
    """A map for each algorithm. `about_first` is the caption's sentence on the first of them."""
    maps = {f"{name} ({_how(kept)})": _mean(kept, "served_by_age") for name, kept in runs.items()}
    met = np.flatnonzero(np.any([np.isfinite(shares).any(axis=0) for shares in maps.values()], 0))
    ages, sites = int(met[-1]) + 1, _shown_sites(city)
    caption = (
        "The share of a site's slots at each age in which it is served, averaged over the seeds. "
        f"Ages that a policy hardly meets are blank. {about_first}"
    )
    if ages == SHOWN_AGES < city.max_age:
        caption += f" Age {ages} stands for all older ones too."
    if len(city.sites) > _MOST_BARS:
        caption += f" It shows {len(sites)} sites, from the highest beta to the lowest."
    return HeatMaps(
        name="served",
        caption=caption,
        x_label="age",
        rows=[f"site {site}" for site in sites],
        colour_label="share served",
        maps={label: shares[:, :ages] for label, shares in maps.items()},
    )


def gap_by_site(
    runs: Mapping[str, Sequence[Details]], gaps: Mapping[str, float], bound: bool
) -> Bars:
    """Bars for each algorithm, which add up to its mean gap in `gaps`."""
    by_site = np.array([_mean(kept, "gap_by_site") for kept in runs.values()])
    named = np.sort(np.argsort(-abs(by_site).max(axis=0), kind="stable")[:_MOST_BARS])
    bars = {str(site): by_site[:, site] for site in named}
    if len(named) < by_site.shape[1]:
        bars["rest"] = np.delete(by_site, named, axis=1).sum(axis=1)
    caption = (
        "How much more each site costs than it does under the optimum, as the mean over the seeds. "
        "A site that is favoured costs less. The bars add up to the gap."
    )
    if bound:
        bars["unused"] = np.array([gaps[name] for name in runs]) - by_site.sum(axis=1)
        caption = (
            "What each site loses against the lower bound, in which it recruits whenever that is "
            "worth the charge, as the mean over the seeds. With the charge for places that go "
            "unused, the bars add up to the gap. Even the optimum has a gap to the bound."
        )
    if "rest" in bars:
        caption += " The sites that matter most are named, and the rest are added up."
    every = [run for kept in runs.values() for run in kept]
    rows = 100 * np.array(list(bars.values())).T
    return Bars(
        name="gap-by-site",
        caption=caption,
        x_label="site",
        y_label=f"gap to the {'bound' if bound else 'optimum'} (%), {_how(every)}",
        categories=list(bars),
        series=dict(zip(runs, rows, strict=True)),
    )


def _shown_sites(city: City) -> list[int]:
    count = len(city.sites)
    if count <= _MOST_BARS:
        return list(range(count))
    by_beta = np.argsort(-city.arrays.betas, kind="stable")
    return [
        int(by_beta[round(place)]) for place in np.linspace(0, count - 1, min(count, _MOST_ROWS))
    ]


def _how(runs: Sequence[Details]) -> str:
    exact = {run["exact"] for run in runs}
    return "exact" if all(exact) else "partly estimated" if any(exact) else "estimated"


def _mean(runs: Sequence[Details], key: str) -> Floats:
    """Over the runs that have a value; NaN where none has."""
    values = np.ma.masked_invalid(np.array([run[key] for run in runs], float))
    return np.asarray(values.mean(axis=0).filled(np.nan))
