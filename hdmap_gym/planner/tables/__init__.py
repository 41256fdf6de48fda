"""Tables as people save them. Nothing here knows of traffic.

Start at `table`, which opens a file and finds its header. Every cell is text until it is asked for.

formats     text, workbooks, Parquet and GeoJSON, each as a grid of text
cells       a column as its distinct texts and a code for each row, so that each is read once
numbers     cells as numbers
times       cells as dates and times of day
zones       from the wall clock to real time
"""
