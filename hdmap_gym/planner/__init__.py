"""The planner's way, in its order.

tables/       a table in any format, as cells, numbers and times
counts/       from a traffic file to the vehicles that passed
fit           from those to one site's problem
replay        a policy on the traffic that really came
sweeps        what-ifs about one site, which `plots` draws; `age_target` answers one more
network/      many sites under one budget; it shares `multipliers` with `age_target`
page/         a plan's page
"""
