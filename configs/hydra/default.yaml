# Hydra composes and sweeps. Seamline names the folders and does the talking, so that a run which
# fails leaves nothing behind.
defaults:
  - override hydra_logging: none
  - override job_logging: none
  - _self_

output_subdir: null
run:
  dir: .
sweep:
  subdir: .
job:
  name: seamline
  chdir: false
help:
  app_name: seamline ${hydra.job.config_name}
  template: |
    ${hydra.help.app_name} [key=value ...]
