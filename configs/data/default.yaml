path: null      # a file, a folder, a glob, or a list of them
columns: null   # the channels, as [a,b]; null: every numeric column
time: null      # the column of times; null: found by itself
id: null        # the column that says which series a row belongs to
labels: null    # the column of true regimes, for scoring only

simulate: null  # instead of a path: the name of a simulator, such as demo
count: 16       # how many runs to simulate
seed: 0         # and from which seed
