# The settings are path, simulate, count, seed and the arguments of seamline.read.
