# Weights & Biases: online if you are logged in, and otherwise offline in the output folder.
kind: wandb
project: seamline
entity: null
name: null
pictures: true    # the first run, segmented, and the curve of w
checkpoint: true  # the checkpoint, as an artifact
