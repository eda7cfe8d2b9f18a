"""The same as `seamline segment`."""

from seamline.cli import main

if __name__ == "__main__":
    main("segment")
