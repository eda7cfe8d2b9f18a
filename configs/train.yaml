# TrainConfig in src/seamline/config.py declares the settings.
defaults:
  - seamline_train
  - data: default
  - model: default
  - trainer: default
  - logger: wandb
  - hydra: default
  - _self_
