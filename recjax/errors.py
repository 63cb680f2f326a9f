"""The error and the warning that recjax raises on purpose."""


class InputError(ValueError):
    """A mistake in the caller's data, parameters or options. The message names the cause and the cure."""


class RecjaxWarning(UserWarning):
    """A result that must not be taken at face value, such as a truncated simulation."""
