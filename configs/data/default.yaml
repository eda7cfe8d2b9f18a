path: null          # a file, a folder, a glob, or a list of them
columns: null       # the channels, as [a,b]; null: every numeric column
time: null          # the column of times; false: none
id: null            # the column that says which series a row belongs to
labels: null        # the column of true regimes, for scoring only

# How the files are written; null: worked out from them.
separator: null     # one character, or comma, semicolon, tab or space
decimal: null       # point or comma
encoding: null      # such as cp1252
header: null        # the line with the column names, from 1; 0: none
sheet: null         # of a workbook, by name or by position from 0
dayfirst: null      # true: 01/02/2024 is in February
date_format: null   # such as %d.%m.%Y
missing: null       # further values that mean missing, as [-999]

# Limits; null: the reader's own.
max_rows: null
max_channels: null
max_segments: null
max_bytes: null

simulate: null      # without a path: the name of a simulator, such as demo
count: 16           # how many runs to simulate
seed: 0             # and from which seed
