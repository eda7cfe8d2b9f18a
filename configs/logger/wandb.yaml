# Weights & Biases: online if you are logged in, and otherwise offline in the output folder.
kind: wandb
