"""A day-ahead market and distribution locational marginal prices for pandapower nets."""

import lazy_loader

# __init__.pyi lists the public names. They load on first use, so `pp-dlmp --help` is instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
