"""What the commands and the lab both need of a terminal: a console, progress bars, and stopping on a signal.

`__init__.pyi` lists what it offers the other parts, and each name loads when it is first used. None of it is
public: programs use `xorcast.api`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
