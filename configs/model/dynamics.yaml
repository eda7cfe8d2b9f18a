# A regime is a way in which a hidden state moves and is seen.

# The parts: each a name, or a mapping such as {_target_: mine.Recurrent, layers: 2}.
step: row
encoder: tied
transition: residual
emission: auto

# Their sizes.
state: null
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
batch_steps: 1536
hold_steps: 30
patience: 60
most_steps: 450
