# A sweep for Weights & Biases, not a config of Hydra's: `wandb sweep configs/wandb-sweep.yaml`.
project: seamline
program: seamline
method: bayes
run_cap: 20
metric:
  name: held_out/score
  goal: maximize
# Each is a setting of `train`. Keep the dots: the agent would pass a nested group as one value.
parameters:
  model.learning_rate:
    distribution: log_uniform_values
    min: 0.001
    max: 0.03
  model.hidden:
    values: [16, 32, 64]
# Leave `output` and `checkpoint` unset, so that each trial gets a folder of its own.
command:
  - ${program}
  - train
  - +experiment=rotation # or your own data, as data.path=runs
  - logger=wandb
  - ${args_no_hyphens}
