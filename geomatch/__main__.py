"""`python -m geomatch` is the `geomatch` command. Nothing imports this module."""

import runpy

if __name__ == "__main__":
    runpy.run_module("geomatch_tools", run_name="__main__")
