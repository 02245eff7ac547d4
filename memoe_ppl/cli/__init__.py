"""The ``memoe`` command."""

import io
import sys
import warnings
from collections.abc import Sequence

from memoe_ppl.cli.arguments import parser
from memoe_ppl.cli.signals import end_on_signals
from memoe_ppl.errors import DataError, FitError, MEMoEWarning, ProgramError
from memoe_ppl.interrupts import insisting

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 no fit or no convergence, 2 bad input, 130 interrupted."""
    if argv is None:  # the process is the command's own
        end_on_signals()
        if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a name's letters
            sys.stdout.reconfigure(errors="backslashreplace")
    options = parser().parse_args(argv)
    try:
        with insisting(), warnings.catch_warnings():
            warnings.simplefilter("always", MEMoEWarning)
            warnings.showwarning = _show_warning
            from memoe_ppl import caching  # --help need not wait for JAX or pandas
            from memoe_ppl.cli import backtest, commands

            if options.no_cache:
                caching.keep_no_code()
            else:
                caching.cache_compiled_code()
            if options.command == "backtest":
                return backtest.run(options)
            return getattr(commands, options.command)(options)
    except (DataError, ProgramError, FitError, OSError, ImportError) as error:
        print("memoe: error:", *str(error).split(), file=sys.stderr)
        return 1 if isinstance(error, FitError) else 2
    except KeyboardInterrupt:
        print("memoe: interrupted", file=sys.stderr, flush=True)
        return _INTERRUPTED


def _show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
    print(f"\rmemoe: {category.__name__}:", *str(message).split(), file=sys.stderr)
