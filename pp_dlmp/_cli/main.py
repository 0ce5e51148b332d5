"""The entry point: from arguments to an exit code, with no traceback on the way."""

import sys
from collections.abc import Sequence
from importlib import import_module

from .._errors import InfeasibleError, InputError, MarketError
from .console import discard_output, plain_console, tell
from .parser import Exit, build_parser


def main(argv: Sequence[str] | None = None) -> int:
    with plain_console():
        try:
            args = build_parser().parse_args(argv)
            import_module(f".{args.command}", __package__).execute(args)
            sys.stdout.flush()
        except InputError as error:
            return _fail(Exit.INPUT_ERROR, error.args[0])
        except InfeasibleError as error:
            message = args.book.reworded(error) if hasattr(args, "book") else error.args[0]
            return _fail(Exit.INFEASIBLE, message)
        except MarketError as error:
            return _fail(Exit.SOLVER_FAILURE, error.args[0])
        except KeyboardInterrupt:
            return _fail(Exit.INTERRUPTED, "Interrupted.")
        except BrokenPipeError:
            discard_output()
            return Exit.CLOSED_PIPE
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            message = (
                f"Unexpected {type(error).__name__}: {error}. Run again with PYTHONDEVMODE=1 to "
                "see the traceback."
            )
            return _fail(Exit.UNEXPECTED, message)
    return Exit.DONE


def _fail(code: Exit, message: str) -> int:
    tell("error", message)
    return code
