"""The errors and warnings of dsspline."""

import contextlib
import os
import warnings
from inspect import currentframe

# Some of our functions are called through a decorator from contextlib.
_OURS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


class DssplineError(Exception):
    """Base of every error that dsspline raises on purpose.

    Those for unusable data or arguments are also instances of `ValueError`.
    """


class InputError(DssplineError, ValueError):
    """The data or an argument cannot be used; the message names the cause and a remedy."""


class NoFilesError(InputError):
    """A path or a pattern stands for no data, as that of an idle satellite may."""


class ResourceError(DssplineError):
    """Memory, disk or the cluster does not allow the work."""


class StorageError(DssplineError):
    """A stored model, checkpoint or map cannot be read or written."""


class StaleCheckpointError(StorageError):
    """A checkpoint belongs to other data or to other options."""


class DssplineWarning(UserWarning):
    """Base of every warning of dsspline."""


def warn(message: str) -> None:
    """Give a `DssplineWarning` that points at the caller's line, not at ours."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DssplineWarning, stacklevel=level)
