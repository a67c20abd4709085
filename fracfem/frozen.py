"""Storing the checked form of an argument in a frozen dataclass."""


def store(instance: object, **fields: object) -> None:
    """Set fields of a frozen dataclass that is still being made, as in `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
