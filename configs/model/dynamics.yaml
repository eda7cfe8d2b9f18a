# A regime is a way in which a hidden state moves and is seen.
step: row               # what one step observes
encoder: conv
transition: mlp
emission: gaussian      # or student_t, poisson, bernoulli
state: 4                # dimensions of the state
hidden: 32
history: 1              # earlier states that the transition sees
learn_w: true           # false: a change is equally likely anywhere in a run
start: closed_form      # or random

learning_rate: 0.01
batch_size: 32          # the most runs in a batch
batch_steps: 6144       # the steps in a batch; longer runs are thinned to fit
hold_steps: 300         # optimiser steps for which regimes are held to the start
patience: 100           # optimiser steps over which the ELBO must rise
most_steps: 2000        # the default of trainer.max_steps
