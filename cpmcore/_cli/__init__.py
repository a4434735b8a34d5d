"""The `cpmcore` command. See docs/command-line.md."""

from __future__ import annotations

import atexit
import gc
import warnings
from collections.abc import Sequence
from importlib import import_module

from cpmcore._cli import background, console
from cpmcore._cli.options import parser
from cpmcore._errors import ConvergenceWarning, InputError
from cpmcore._tables import opening

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130  # argparse exits with 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parser().parse_args(argv)
    if argv is None:  # the process is ours, and most of its objects last until it ends
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    file = getattr(options, "file", "")
    options.rows = None  # the file's rows that are in use, if not all
    if options.command != "demo":
        options.loading = background.start(lambda: opening.load(file))
    told: set[str] = set()

    def tell(kind: str, message: object) -> None:
        line = f"cpmcore: {kind}: {console.reworded(str(message), file, options.rows)}"
        if line not in told:
            told.add(line)
            console.complain(line)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # which may be a UserWarning too
            warnings.showwarning = lambda message, *_: tell("warning", message)
            # Only now, since --help needs no pandas.
            import_module(f"cpmcore._cli.{options.command}").run(options)
        return 0
    except ConvergenceWarning as fault:
        tell("error", fault)
        return NOT_CONVERGED
    except KeyboardInterrupt:
        return INTERRUPTED
    except (InputError, ImportError) as error:
        tell("error", error)
    except OSError as error:
        tell("error", f"{error.filename!r}: {error.strerror}." if error.filename else error)
    except MemoryError:
        tell("error", "There is not enough memory.")
    except Exception as error:
        tell("error", f"Unexpected {type(error).__name__}, which is a fault in cpmcore: {error}")
    return FAILED
