# A regime is a vocabulary of shapes, and a way to predict each row from its neighbours.

# The parts: each a name, or a mapping such as {_target_: mine.Recurrent, layers: 2}.
step: windows
encoder: projection
transition: vocabulary
emission: windows # or trends, if the series is plain

# Their sizes.
state: 16
hidden: 16
history: 0
phases: null

# How it starts and learns. docs/settings.md explains each key.
start: closed_form
learn_w: true
self_teaching: false
optimizer: null
scheduler: null
learning_rate: 0.02
batch_size: 32
batch_steps: 512
hold_steps: 0
patience: 15
most_steps: 120
