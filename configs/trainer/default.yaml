# One process.

# The most steps. Training stops sooner once it no longer gains.
max_steps: ${model.most_steps}
# `cpu`, `gpu` or `auto`. On a Mac, only the CPU trains.
accelerator: cpu
# The processes, or GPUs, on each machine.
devices: 1
