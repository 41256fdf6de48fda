"""From a table of counts, or a log of vehicles, to a problem or to a network of sites.

Start at `reading`, which tells what kind of file it has and hands it to `interval_counts`,
`vehicle_log` or `steady_flows`. `fitting` turns the traffic that they observed into one problem,
and `network_fitting` into a `Network`. A wide file has a column for each interval of the day. A
series is the rows of one lane, direction or class.
"""
