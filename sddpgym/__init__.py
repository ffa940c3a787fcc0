"""Multistage decision problems as Gymnasium environments, solved by SDDP and compared with RL.

Importing the package registers its environments. Everything else loads on first use.
"""

import lazy_loader

from sddpgym.envs.registry import register as _register

# The public names stand once, in __init__.pyi, where type checkers find them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"

_register()
