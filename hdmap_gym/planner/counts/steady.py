"""The traffic in a table of flows with no times, such as each site's vehicles per day.

All sites are worked out together, since such a table may have millions.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.planner.counts.checks import busy_text, too_busy
from hdmap_gym.planner.counts.columns import CountColumns
from hdmap_gym.planner.counts.faults import codes_among
from hdmap_gym.planner.counts.rows import REPEATS, Rows
from hdmap_gym.planner.counts.series import add_up, refuse_mixed, series_codes
from hdmap_gym.planner.tables.cells import are_first, combined


def steady_rates(rows: Rows, columns: CountColumns) -> tuple[Floats, dict[str, str]]:
    """Vehicles per second by site and type; and by their names, what is wrong at some sites."""
    refuse_mixed(rows)
    key = combined(rows.sites().codes, series_codes(rows, rows.keys))
    repeats = ~are_first(key) if rows.options.repeats == "drop" else rows.table.copies(key)
    rows.drop(repeats, REPEATS)
    key, sites, faults = key[~repeats], rows.sites(), {}

    def first_of_each_site(bad: Mask) -> Ints:
        return np.flatnonzero(bad)[np.unique(sites.codes[bad], return_index=True)[1]]

    firsts, number = np.flatnonzero(are_first(key)), rows.table.number
    for row in first_of_each_site(~are_first(key)):
        faults[sites.text(row)] = (
            f"rows {number(firsts[key[row]])} and {number(row)} both give its flow; pick one with "
            "--where, or remove the other"
        )
    for row in first_of_each_site(rows.unreadable()):
        faults[sites.text(row)] = rows.complaint(row, columns.all)
    flows, checked = np.where(np.isinf(rows.numbers), np.nan, rows.numbers), rows.checked
    for part in flows.T if checked else ():
        for row in first_of_each_site(np.isin(part, codes_among(part[~np.isnan(part)]))):
            faults[sites.text(row)] = (
                f"row {number(row)} has {part[row]:.12g}, which is a code for a missing flow; if "
                "it is traffic, say --faults keep"
            )
    periods = np.array(columns.stated_periods(rows.options))
    rates = add_up(rows, columns, sites.codes, flows * periods.max() / periods) / periods.max()
    for site, index in np.argwhere(too_busy(rates) & checked):
        faults.setdefault(sites.values[site], busy_text(rates[site, index]))
    return rates, faults
