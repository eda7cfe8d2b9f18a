# Hydra composes and sweeps. Seamline names the folders and does the talking, so that a run which
# fails leaves nothing behind.
defaults:
  - override hydra_logging: none
  - override job_logging: none
  - _self_

output_subdir: null
run:
  dir: .
job:
  name: seamline
  chdir: false
sweep:
  subdir: .
help:
  template: |
    ${hydra.help.header}

    Groups, chosen as group=option (an experiment as +experiment=option):
    $APP_CONFIG_GROUPS
    Settings as they stand, changed as key=value:
    $CONFIG
    --multirun runs every combination of values such as segments=2,3.
    --cfg job prints the settings alone; --hydra-help lists Hydra's other flags.
