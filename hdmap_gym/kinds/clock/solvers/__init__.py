"""Exact figures, good policies and certified bounds on the real clock. Start with `sites`.

sites        many sites with a price on their loss, which is all that other code asks for
timetable    time as spans that repeat: the clock's hours, or a file's rows
long_run     a rule's exact figures, by carrying the ages forward round the timetable
values       the least cost of any rule, by carrying values backward round it
mixing       the fixed point of either lap
thresholds   from the best rule of all to one that changes only with the state
"""
