"""The base of immutable objects."""

from typing import Any, NoReturn

from bdq.core.threads import exclusive_class


class Frozen:
    """Attributes are set once, through ``_set``. ``functools.cached_property`` still works."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        exclusive_class(cls)

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _refuse_change(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} is immutable: make a new one to change '{name}'.")

    __setattr__ = _refuse_change
    __delattr__ = _refuse_change
