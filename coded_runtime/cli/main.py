"""Pick a command, run it, and turn its failures into one line and an exit code."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from coded_runtime.cli.exit_codes import BAD_INPUT, INTERRUPTED, STOPPED_SHORT
from coded_runtime.cli.surroundings import describe_ulimits, fit_into_ulimits, forgiving_streams
from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.version import __version__

logger = logging.getLogger("coded_runtime")

# Each names a module here with `configure(parser)` and `run(args)`. Only the chosen one is
# imported, which keeps a worker small and lets it size BLAS before NumPy loads.
_COMMANDS = {
    "demo": "solve one lasso uncoded, by the paper's scheme and by the default",
    "solve": "solve a lasso or a quadratic programme from files",
    "predict": "apply a saved model to new rows",
    "encode": "keep a matrix as coded blocks in a folder, for later solves",
    "plan": "choose a scheme and a configuration, and explain the choice",
    "worker": "run one worker, and connect it to a master",
    "status": "show the workers of a running job",
    "bench": "measure straggler latency, compare schemes, or draw their reports",
    "keygen": "make the keys for a master and its workers",
}

_EXAMPLES = """examples:
  coded-runtime demo
  coded-runtime solve lasso F.csv b.csv --gamma 30 --intercept --out x.csv
  coded-runtime solve lasso table.xlsx --target price --alpha 0.1 --model m.json
  coded-runtime predict m.json new.xlsx --out p.csv
  coded-runtime solve qp H.npy h.npy --lower 0 --upper 1
  coded-runtime bench latency --workers 8 --delay exp:0.005

exit codes: 0 done, 2 bad input, 3 stopped short with the best iterate written, 130 interrupted
"""


class _StoreLast(argparse._StoreAction):
    """Stores a flag's value, with a notice if that replaces one that was given before."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        if option_string and self in parser.given and getattr(namespace, self.dest) != values:
            logger.warning("%s is given more than once, and only the last counts", option_string)
        parser.given.add(self)
        super().__call__(parser, namespace, values, option_string)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        # Abbreviations would make every new flag a possible break of someone's script.
        super().__init__(allow_abbrev=False, **options)
        self.given: set[argparse.Action] = set()
        self.register("action", None, _StoreLast)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _parse_optional(self, arg_string: str) -> Any:
        """Let -1e-3 and -inf be values, which argparse takes for flags."""
        try:
            float(arg_string)
        except ValueError:
            return super()._parse_optional(arg_string)
        return None


class _ErrorStream(logging.Handler):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a progress bar swaps sys.stderr while it is on screen.
        print(self.format(record), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``coded-runtime``, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if "numpy" not in sys.modules:  # otherwise it is too late, and the process is a caller's
        # Idle OpenBLAS threads would spin through whole rounds, on cores that workers need.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    with forgiving_streams():
        return _main(words)


def _main(words: list[str]) -> int:
    logger.addHandler(handler := _ErrorStream("command"))
    logger.setLevel(logging.WARNING)
    try:
        if "numpy" not in sys.modules:
            fit_into_ulimits(words[:1] in (["worker"], ["keygen"], ["status"]))
        return _run(words)
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except MemoryError as error:
        return _fail(f"out of memory{describe_ulimits()}: {error}", BAD_INPUT)
    except ImportError as error:
        if not (limits := describe_ulimits()):
            raise
        return _fail(f"out of memory{limits}, while loading {error.name or 'a library'}", BAD_INPUT)
    except CodedRuntimeError as error:
        return _fail(error, STOPPED_SHORT)
    except KeyboardInterrupt as interrupt:
        return _fail(str(interrupt) or "interrupted", INTERRUPTED)
    except OSError as error:
        return _fail(f"the system refused: {error}", STOPPED_SHORT)
    finally:
        logger.removeHandler(handler)
        for adjusted in (logger, logger.getChild("runtime")):
            adjusted.setLevel(logging.NOTSET)


def _run(words: list[str]) -> int:
    parser = _Parser(
        prog="coded-runtime", description="Optimisation on workers that straggle.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action="version", version=f"coded-runtime {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    module = None
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        if words[:1] == [name]:
            module = importlib.import_module(f"coded_runtime.cli.{name}")
            module.configure(command)
    args, left_over = parser.parse_known_args(words)
    # argparse gives up on an optional second file if a flag comes before it.
    if left_over and getattr(args, "vector", "") is None and not left_over[0].startswith("-"):
        args.vector = left_over.pop(0)
    if left_over:
        raise InputError(f"unrecognized arguments: {' '.join(left_over)} (see --help)")
    if module is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    return int(module.run(args))


def _fail(problem: object, code: int) -> int:
    print("coded-runtime:", " ".join(str(problem).split()), file=sys.stderr)
    return code
