"""`hdmap-gym fit --each`, which fits every site of a file."""

import shlex
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from hdmap_gym.base.durations import HOUR, duration_text
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.cli.console import note, print_json, print_table, say
from hdmap_gym.cli.progress import every, progress_bar
from hdmap_gym.cli.reading_options import say_understood
from hdmap_gym.tables.cell_text import listed
from hdmap_gym.tables.table_file import about
from hdmap_gym.traffic.fitting import FitSettings
from hdmap_gym.traffic.network_file import save_network
from hdmap_gym.traffic.network_fitting import FittedNetwork, fit_network
from hdmap_gym.traffic.reading import TrafficFile
from hdmap_gym.traffic.user_options import ReadingOptions

_MOST_LINES = 20  # of notes on sites, and of sites that could not be fitted
_PATIENCE = 2  # seconds of work before progress is shown, and between lines of it


def fit_each(
    path: Path,
    each: str,
    reading: ReadingOptions,
    settings: FitSettings,
    notes: list[str],
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    if settings.by == "weekhour":
        raise InputError("--by weekhour: a plan's day repeats, so --each takes hour or none")
    if out and out.suffix.lower() != ".json":
        raise InputError(f"--out: the name of a file of sites must end in .json, not {out.name}")
    refuse_to_replace([out] if out else [], overwrite)
    with about(path):
        file = TrafficFile(path, settings.types, reading, each, _rows_read())
        settings, sites = settings._replace(many_sites=True), len(file.sites_given)
        with progress_bar("fitting sites", after=_PATIENCE) as show:
            fitted = fit_network(file, settings, lambda done: show(done, sites))
    fitted.understood["notes"] += [*notes, *filter(None, [fitted.network.coordinates_note()])]
    if out:
        save_network(out, fitted.network, fitted.not_fitted, overwrite=True)
    if as_json:
        network = fitted.network
        print_json(
            {
                "understood": fitted.understood,
                "sites": len(network),
                "states": network.arrivals.shape[1],
                "columns": list(network.columns.columns),
                "not_fitted": fitted.not_fitted,
                "site_notes": fitted.site_notes,
                "out": out,
            }
        )
    else:
        _say_fitted(fitted, settings.slot, out)


def _rows_read() -> Callable[[int], None]:
    is_due = every(_PATIENCE)
    return lambda rows: note(f"read {rows:,} rows") if is_due() else None


def _say_fitted(fitted: FittedNetwork, slot: float, out: Path | None) -> None:
    network = fitted.network
    say_understood(fitted.understood)
    for text, names in islice(fitted.site_notes.items(), _MOST_LINES):
        say(f"note           At {listed(names, 5)}: {text}")
    for name, reason in islice(fitted.not_fitted.items(), _MOST_LINES):
        say(f"not fitted     {name}: {reason}")
    if max(len(fitted.site_notes), len(fitted.not_fitted)) > _MOST_LINES:
        say("               There are more, which --json lists.")
    say(f"sites          {len(network):,} fitted of {len(network) + len(fitted.not_fitted):,}")
    say(f"columns kept   {listed(list(network.columns.columns), 40)}")
    say(f"traffic states {network.arrivals.shape[1]}, with slots of {duration_text(slot)}")
    say()
    spreads = np.quantile(fitted.rates * HOUR, [0, 0.5, 1], axis=0).T
    rows = [
        (name, *(f"{rate:,.1f}" for rate in spread))
        for name, spread in zip(network.types, spreads, strict=True)
    ]
    print_table(("type", "vehicles an hour: quietest site", "median", "busiest"), rows)
    say()
    if out:
        say(f"For a plan: hdmap-gym plan {shlex.quote(str(out))} --budget AMOUNT/month")
    else:
        say("To save the sites for `plan`, add --out sites.json.")
