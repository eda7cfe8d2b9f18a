# metrics.csv and hparams.yaml in the output folder.
kind: csv
