# `dynamics` with an encoder that draws each state by itself, as `conv`, `gru` and your own do.

# The parts: each a name, or a mapping such as {_target_: mine.Recurrent, layers: 2}.
step: row
encoder: conv
transition: mlp
emission: auto

# Their sizes.
state: 4
hidden: 32
history: 1
phases: null

# How it starts and learns. docs/settings.md explains each key.
start: latent
learn_w: true
self_teaching: false
optimizer: null
scheduler: null
learning_rate: 0.01
batch_size: 32
batch_steps: 6144
hold_steps: 300
patience: 100
most_steps: 2000
