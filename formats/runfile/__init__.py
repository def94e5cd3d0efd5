"""The HDF5 run file: writing it, reading it, and its tables."""
