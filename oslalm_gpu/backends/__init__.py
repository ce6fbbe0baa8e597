"""The devices, behind the one interface of ``interface.py``."""
