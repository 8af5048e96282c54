"""The `jaxqgsf` command. It starts outside the package, whose import takes a second or two."""

import signal


def main() -> None:
    # Ctrl-C within an import would end in a traceback, and there is nothing to clean up yet.
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from jaxqgsf import _cli

    signal.signal(signal.SIGINT, handler)
    _cli.main()
