"""How a model learns the fidelity to run at.

::

    def model(y):
        steps = 10 * 2 ** current_level(4)    # level 4 under plain Pyro
        ...

    with at_level(0):
        model(y)                              # 10 steps
"""

from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import effectful

from .errors import check_int


@effectful(type="level")
def _level(default: int) -> int:
    return default


def current_level(default: int) -> int:
    """Return the level set by the innermost enclosing `at_level`, or ``default`` without one."""
    return int(_level(check_int("default", default, 0)))


class at_level(Messenger):
    """A Pyro handler that makes `current_level` return ``level``.

    Use it as ``with at_level(3): ...`` or as ``at_level(3)(model)``. Its ``asked`` attribute
    tells whether anything under it has read the level.
    """

    def __init__(self, level: int) -> None:
        super().__init__()
        self.level = check_int("level", level, 0)
        self.asked = False

    def _pyro_level(self, msg: dict[str, Any]) -> None:
        self.asked = True
        msg.update(value=self.level, done=True, stop=True)
