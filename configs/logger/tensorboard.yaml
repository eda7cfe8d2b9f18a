# Event files in the output folder. It needs: pip install 'seamline[tensorboard]'
kind: tensorboard
