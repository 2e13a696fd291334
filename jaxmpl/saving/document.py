"""Writing and reading the file of a saved model, which is JSON with a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path

import jaxmpl
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.states.fitted import StateFitted
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.files import write_whole
from jaxmpl.saving.fits import decode_fit, encode_fit
from jaxmpl.saving.migrations import VERSION, migrated
from jaxmpl.saving.states import decode_states, encode_states

FORMAT = "jaxmpl-model"

# This format holds several fits of the first, and shares its versions.
STATES_FORMAT = "jaxmpl-state-model"


def checksum(model: object) -> str:
    """Return the SHA-256 of a model's content, which does not depend on the white space in its file."""
    compact = json.dumps(model, separators=(",", ":"))
    return hashlib.sha256(compact.encode()).hexdigest()


def write(fitted: Fitted | StateFitted, path: str | os.PathLike[str]) -> None:
    """Write a fit to a file, as `Model.save` describes."""
    has_states = isinstance(fitted, StateFitted)
    model = encode_states(fitted) if isinstance(fitted, StateFitted) else encode_fit(fitted)
    document = {
        "format": STATES_FORMAT if has_states else FORMAT,
        "version": VERSION,
        "jaxmpl": jaxmpl.__version__,
        "sha256": checksum(model),
        "model": model,
    }
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    write_whole(path, text.encode())


def read(path: str | os.PathLike[str]) -> Fitted | StateFitted:
    """Return the fit that `write` wrote, in this version of the format or an earlier one."""
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise DataError(f"{path} is damaged, or is not a saved model: it is not complete JSON.") from None

    if not isinstance(document, dict) or document.get("format") not in (FORMAT, STATES_FORMAT):
        raise DataError(f"{path} is not a saved jaxmpl model.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(f"{path} has format version {version}, and needs a newer jaxmpl than {jaxmpl.__version__}.")
    if version not in range(1, VERSION + 1) or document.get("sha256") != checksum(document.get("model")):
        raise DataError(f"{path} is damaged: it has changed since it was saved. Use another copy, or fit it again.")

    try:
        if document["format"] == STATES_FORMAT:
            return decode_states(document["model"], int(document["version"]))
        return decode_fit(migrated(document["model"], int(document["version"])))
    except DataError as error:
        raise DataError(f"{path} cannot be used. {error}") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}).") from None
