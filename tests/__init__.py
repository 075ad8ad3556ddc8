import os
import sys

# Many images turn Python's cache of compiled code off. Each of the hundreds of processes that the
# tests start would then compile the broker afresh.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
