"""A reader for each file format. `dispatch` tells which one a file needs."""
