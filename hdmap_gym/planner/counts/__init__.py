"""From a traffic file to the vehicles that passed: the right flow, or else a question.

Start at `reading`, which takes a file through these steps:

columns       which columns hold the counts, and in which unit; `wide` finds a day's intervals
rows          the rows in use, and the numbers in them
row_times     when each row was counted
series        the rows of each lane, direction or class, and their sum
intervals     counts over time, from which `faults` takes out what a broken counter wrote
vehicle_log   or else a row for each vehicle
steady        or else flows with no times
checks        the last look at the result, whichever way it came
observed      the result
"""
