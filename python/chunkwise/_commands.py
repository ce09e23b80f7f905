"""The commands that the package installs."""

import importlib
import signal
import sys

from chunkwise import _native


def chunkwise() -> None:
    # Python's handler would only take note of a Ctrl-C, and leave the command running.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.main(["chunkwise", *sys.argv[1:]]))


def lm_eval() -> None:
    """lm-eval's own command, which has no plug-ins, with `--model chunkwise` registered."""
    try:
        importlib.import_module("chunkwise.lm_eval")
    except ModuleNotFoundError as error:
        print(f"error: {error}; this command needs `pip install lm-eval`", file=sys.stderr)
        sys.exit(2)
    # Its default device is "cuda:0" on any machine.
    words = {word for argument in sys.argv[1:] for word in argument.split("=", 1)}
    if {"--model", "-M"} & words and "chunkwise" in words and "--device" not in words:
        sys.argv += ["--device", "cpu"]
    importlib.import_module("lm_eval.__main__").cli_evaluate()
