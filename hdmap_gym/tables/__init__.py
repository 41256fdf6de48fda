"""Users' tables: encodings, sheets, numbers, dates and clocks. It knows nothing of vehicles.

Start at `table_file`, which finds the header and reads the rows into a `Table`. `time_columns` then
finds which columns hold dates and times, and `row_times` reads them. That gives wall times: what a
local clock showed, as seconds since 1970. `wall_clock` turns those into real times, which daylight
saving does not move.
"""
