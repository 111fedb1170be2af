"""The compiled parts that `momp.py` and `offgrid.py` are made of, and how they are compiled."""
