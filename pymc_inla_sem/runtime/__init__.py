"""Cores, memory and progress bars: what any stage may need of the machine."""
