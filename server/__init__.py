"""The server: it reads the library, holds requests until they are due, and multicasts coded packets.

`__init__.pyi` lists what it offers the other parts, and each name loads when it is first used. None of it is
public: programs use `xorcast.api`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
