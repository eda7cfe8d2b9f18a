# A regime is a vocabulary of shapes, and a way to predict each row from those before it.
step: windows           # what one step observes
encoder: projection
transition: vocabulary
emission: windows
state: 16               # the most dimensions for each view of a window
hidden: 16
history: 0              # earlier states that the transition sees
learn_w: true           # false: a change is equally likely anywhere in a run
start: closed_form      # or random

learning_rate: 0.02
batch_size: 32          # the most runs in a batch
batch_steps: 512        # the steps in a batch; longer runs are thinned to fit
hold_steps: 0           # optimiser steps for which regimes are held to the start
patience: 15            # optimiser steps over which the ELBO must rise
most_steps: 120         # the default of trainer.max_steps
