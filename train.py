"""The same as `seamline train`."""

from seamline.cli import main

if __name__ == "__main__":
    main("train")
