"""The queries and answers behind `idnc status` and `idnc doctor`."""
