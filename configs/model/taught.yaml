# `dynamics` for known regimes or an order: an encoder of long reach, and linear parts.

# The parts: each a name, or a mapping such as {_target_: mine.Recurrent, layers: 2}.
step: row
encoder: dilated
transition: linear
emission: linear

# Their sizes.
state: 16
hidden: 32
history: 0
phases: null

# How it starts and learns. docs/settings.md explains each key.
start: closed_form
learn_w: true
self_teaching: false
optimizer: null
scheduler: null
learning_rate: 0.01
batch_size: 32
batch_steps: 2048
hold_steps: 100
patience: 50
most_steps: 500
