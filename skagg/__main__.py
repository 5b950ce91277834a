"""`python -m skagg compile` fills the cache of compiled code, as for an image."""

import argparse

from ._compile import compile_all

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m skagg", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    compile_all()
