"""Every kind of input, behind one interface. Start at `formats.py`."""
